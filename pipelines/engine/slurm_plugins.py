"""Nipype's SLURM and SLURMGraph plugins, which make a job of each node.

As they come, they ignore a node's cores and memory, put paths into scripts unquoted, and cannot tell why a
job ended. SLURMGraph also returns before its jobs have run; here it follows them to the end.
"""

import math
import os
import shlex
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import networkx
from nipype.pipeline.plugins.slurm import SLURMPlugin
from nipype.pipeline.plugins.slurmgraph import SLURMGraphPlugin
from nipype.utils.filemanip import savepkl

from smallvessel.interfaces.io.files import write_text
from smallvessel.interfaces.io.tables import read_json, read_text
from smallvessel.pipelines.engine import worker
from smallvessel.pipelines.engine.failures import LOST_MARK
from smallvessel.pipelines.engine.nipype_hooks import Scheduler
from smallvessel.pipelines.engine.node_cache import forget_if_damaged, prepare
from smallvessel.pipelines.slurm import commands as slurm
from smallvessel.pipelines.slurm.sizing import INTERPRETER_GB
from smallvessel.pipelines.state.output import LOG

_TURN_SECONDS, _QUEUE_SECONDS = 0.5, 10
_FILE_LAG_SECONDS = 60  # a shared file system may show a job's files well after its end


@dataclass
class _Job:
    node: Any
    saved: Path
    state: str = ""  # how it ended, once it has
    ended: float = math.inf


class NodeJobs:
    """The jobs that have been submitted and whose outcome has not yet been collected."""

    def __init__(self, plugin_args: dict[str, Any]) -> None:
        template = plugin_args.get("template", "")
        template = read_text(template) if os.path.isfile(template) else template
        self.template = template if template.startswith("#!") else f"#!/bin/bash\n{template}"
        self.arguments = shlex.split(plugin_args.get("sbatch_args", ""))
        self.open: dict[str, _Job] = {}
        self.usage: list[worker.NodeUsage] = []
        self.cluster = ""  # all go where the first did, since they wait for each other
        self._folder: Path | None = None
        self._asked = time.monotonic()

    def submit(self, node: Any, after: list[str]) -> str:
        if self._folder is None:
            (parent := Path(node.base_dir, "slurm")).mkdir(parents=True, exist_ok=True)
            self._folder = Path(tempfile.mkdtemp(dir=parent, prefix=time.strftime("%Y%m%d-%H%M%S-")))
        saved = self._folder / f"{node.fullname}.pklz"
        savepkl(str(saved), node)
        command = shlex.join([sys.executable, "-P", "-m", worker.__name__, str(saved)])
        script = write_text(saved.with_suffix(".sh"), f"{self.template.rstrip()}\nexec {command}\n")
        own = slurm.placement(self._folder, f"{saved.stem}.out")
        own += [f"--job-name={node.fullname}", f"--cpus-per-task={node.n_procs}"]
        if not slurm.sets_memory(self.arguments):
            own.append(f"--mem={math.ceil(1024 * (node.mem_gb + INTERPRETER_GB))}M")
        if after:
            own += [f"--dependency=afterok:{':'.join(after)}", "--kill-on-invalid-dep=yes"]
        number, self.cluster = slurm.submit(script, [*own, *self.arguments], self.cluster)
        LOG.info("Running %s as job %s", node.fullname, number)
        self.open[number] = _Job(node, saved)
        return number

    def outcome(self, number: str) -> str | None:
        """None until the job has ended; then its traceback, which is empty if it passed."""
        self._ask_queue()
        job = self.open[number]
        if (left := job.saved.with_suffix(".json")).exists():
            content = read_json(left)
            self.usage.append(worker.NodeUsage(**content["usage"]))
            del self.open[number]
            return content["traceback"] or ""
        lag = _FILE_LAG_SECONDS if job.state in ("COMPLETED", "FAILED") else 0
        if time.monotonic() < job.ended + lag:
            return None
        del self.open[number]
        fate = f"job {number}, of step {job.node.name}, {slurm.ending(job.state)}"
        return f"{LOST_MARK}{fate}. See {job.saved.with_suffix('.out')}"

    def cancel(self, numbers: list[str]) -> None:
        slurm.cancel([number for number in numbers if self.open.pop(number, None)], self.cluster)

    def _ask_queue(self) -> None:
        if time.monotonic() < self._asked + _QUEUE_SECONDS:
            return
        try:
            entries = slurm.queue(self.open, self.cluster)
        except slurm.SlurmError as error:
            LOG.warning("%s; the jobs count as still running.", error.cause)
        else:
            for number, job in self.open.items():
                if (entry := entries.get(number)) and entry.live:
                    job.state, job.ended = "", math.inf  # it may have been requeued
                elif not job.state:
                    job.state, job.ended = entry.state if entry else "COMPLETED", time.monotonic()
        self._asked = time.monotonic()


class SlurmNodes(Scheduler, SLURMPlugin):
    """Submits each node when its inputs are ready. `plugin_args` has the callbacks of IsolatedMultiProc."""

    def __init__(self, plugin_args: dict[str, Any]) -> None:
        super().__init__(plugin_args=plugin_args)
        self.jobs = NodeJobs(plugin_args)
        self.usage = self.jobs.usage

    def run(self, graph: Any, config: Any, updatehash: bool = False) -> None:
        prepare(graph)
        config["execution"]["poll_sleep_duration"] = _TURN_SECONDS
        try:
            super().run(graph, config, updatehash)
        finally:
            self.jobs.cancel(list(self.jobs.open))

    def before_cache_check(self, node: Any) -> None:
        forget_if_damaged(node)

    def submit(self, node: Any) -> str:
        return self.jobs.submit(node, [])

    def outcome(self, task: str) -> str | None:
        return self.jobs.outcome(task)

    def after_turn(self, idle: bool) -> None:
        self.plugin_args["on_tick"]()


class SlurmGraph(SLURMGraphPlugin):
    """Submits the whole graph at once, tied together by dependencies."""

    def __init__(self, plugin_args: dict[str, Any]) -> None:
        super().__init__(plugin_args=None)  # it would warn that it cannot call back
        self.plugin_args = plugin_args
        self.jobs = NodeJobs(plugin_args)
        self.usage = self.jobs.usage

    def run(self, graph: Any, config: Any, updatehash: bool = False) -> None:
        prepare(graph)
        numbers: dict[Any, str] = {}
        try:
            for node in networkx.topological_sort(graph):
                after = [numbers[earlier] for earlier in graph.pred[node] if earlier in numbers]
                if not after and _is_cached(node):
                    self.plugin_args["status_callback"](node, "end")
                else:
                    numbers[node] = self.jobs.submit(node, after)
            while self.jobs.open:
                time.sleep(_TURN_SECONDS)
                self._collect(graph, numbers, config["execution"]["stop_on_first_crash"])
                self.plugin_args["on_tick"]()
        finally:
            self.jobs.cancel(list(self.jobs.open))

    def _collect(self, graph: Any, numbers: dict[Any, str], stop_on_crash: bool) -> None:
        """Only jobs whose inputs are made are looked at, so the first fault is the one that is told."""
        for node, number in numbers.items():
            waits = any(numbers.get(earlier) in self.jobs.open for earlier in graph.pred[node])
            if number not in self.jobs.open or waits or (traceback := self.jobs.outcome(number)) is None:
                continue
            if not traceback:
                self.plugin_args["status_callback"](node, "end")
                continue
            self.plugin_args["on_crash"](node, traceback)
            if stop_on_crash:
                raise RuntimeError(traceback)
            self.jobs.cancel([numbers[later] for later in networkx.descendants(graph, node)])


def _is_cached(node: Any) -> bool:
    forget_if_damaged(node)
    return not (node.overwrite or node.interface.always_run) and all(node.is_cached())

"""Running a Nipype graph with the user's resources, and saying in plain words what failed."""

import logging
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

import nipype
import numpy as np
from nipype.pipeline.engine.utils import generate_expanded_graph

from smallvessel.algorithms.image.resample import downsample
from smallvessel.algorithms.image.volume import Volume
from smallvessel.interfaces.base import USER_ERROR_MARK
from smallvessel.interfaces.files import write_text
from smallvessel.interfaces.tables import read_table, write_tsv
from smallvessel.pipelines.multiproc import IsolatedMultiProc, NodeUsage
from smallvessel.pipelines.output import LOG, begin_output
from smallvessel.pipelines.plugins import read_plugin
from smallvessel.pipelines.run_settings import RunSettings

_CONFIG = {
    "crashfile_format": "txt",
    "poll_sleep_duration": 0,
    # Or a node would run again whenever another of its outputs came into use.
    "remove_unnecessary_outputs": False,
    "check_version": False,
}
_USAGE = [field.name for field in fields(NodeUsage)]
_FULL_DISK = re.compile(r"No space left on device|Disk quota exceeded|File too large")


@dataclass(frozen=True)
class Failure:
    node: str  # its full name, such as participant.sub-01.wmh.segment
    message: str
    bad_input: bool


class Watcher:
    """Hears of each node as the graph runs. Subclasses override what they need."""

    def finished(self, node: Any) -> None:
        """A node has run, or was found in the cache."""

    def failed(self, failure: Failure) -> None:
        """A node has failed; those that depend on it will not run."""

    def tick(self) -> None:
        """Called about once a second."""


def execute(workflow: nipype.Workflow, run: RunSettings, watcher: Watcher | None = None) -> list[Failure]:
    """Run all that can run, in `run.work_dir / workflow.name`, and return what failed."""
    log_file = begin_output(run) or run.log_dir / "run.log"
    watcher = watcher or Watcher()
    failures: list[Failure] = []

    def on_crash(node: Any, traceback: str) -> None:
        failures.append(_explain(node.fullname, traceback, log_file))
        watcher.failed(failures[-1])

    logging.getLogger("nipype").handlers.clear()  # its records still reach our log, by the root logger
    workflow.base_dir = str(run.work_dir)
    workflow.config["execution"] = _CONFIG | {
        "crashdump_dir": str(run.log_dir),
        "stop_on_first_crash": run.stop_on_first_crash,
    }
    if run.write_graph:
        _write_graph(workflow, log_file.with_suffix(".dot"))
    name, arguments = read_plugin(run.plugin_file)
    isolated = name == "MultiProc"
    arguments["status_callback"] = _status_callback(watcher, None if isolated else on_crash)
    plugin: Any = name
    if isolated:
        _load_numba()
        limits = {"n_procs": run.nprocs, "memory_gb": run.memory_gb, "raise_insufficient": False}
        plugin = IsolatedMultiProc(limits | arguments | {"on_crash": on_crash, "on_tick": watcher.tick})
    else:
        workflow.config["execution"]["poll_sleep_duration"] = 2
    try:
        workflow.run(plugin, arguments)
    except RuntimeError:
        if not failures:
            raise
    if run.resource_monitor and isolated:
        table = log_file.with_name(f"{log_file.stem}_resources.tsv")
        write_tsv(table, [*(read_table(table) if table.exists() else ()), *map(asdict, plugin.usage)], _USAGE)
    return failures


def expanded_graph(workflow: nipype.Workflow) -> Any:
    """The nodes that would run, as a NetworkX graph of copies, without the identity nodes."""
    return generate_expanded_graph(workflow._create_flat_graph())


def _status_callback(
    watcher: Watcher, on_crash: Callable[[Any, str], None] | None
) -> Callable[[Any, str], None]:
    def report(node: Any, status: str) -> None:
        if status == "start":
            LOG.info("Running %s", node.fullname)
        elif status == "end":
            watcher.finished(node)
        elif on_crash:  # other plugins keep the traceback to themselves, so it is read from the result
            traceback = "The job left no result; it may have been cancelled or run out of time."
            with suppress(Exception):
                traceback = node.result.runtime.traceback
            on_crash(node, traceback)

    return report


def _explain(node: str, traceback: str, log_file: Path) -> Failure:
    if _FULL_DISK.search(traceback):
        return Failure(
            node, "the disk is full. Free space for the output and work folders, and run again.", False
        )
    if USER_ERROR_MARK in traceback:
        message = traceback.rpartition(USER_ERROR_MARK)[2].splitlines()[0]
        return Failure(node, message, not message.startswith("the process of step"))
    crash_file = log_file.with_name(f"crash_{log_file.stem}_{node}.txt")
    with suppress(OSError):
        write_text(crash_file, f"Node: {node}\n\n{traceback}")
    last_line = traceback.strip().splitlines()[-1].strip()
    if "MemoryError" in last_line:
        return Failure(node, "memory ran out. Run again with more memory or a lower --nprocs.", False)
    return Failure(node, f"step {node.rpartition('.')[2]} crashed ({last_line}). See {crash_file}", False)


def _write_graph(workflow: nipype.Workflow, path: Path) -> None:
    """Graphviz text; Nipype's own writer needs the `dot` program."""
    edges = sorted(f'  "{a.fullname}" -> "{b.fullname}";\n' for a, b in expanded_graph(workflow).edges)
    earlier = path.read_text() if path.exists() else ""
    write_text(path, f"{earlier}digraph {workflow.name} {{\n{''.join(edges)}}}\n")


def _load_numba() -> None:
    """Numba's first call takes most of a second. Made here, it is inherited by every worker."""
    downsample(Volume(np.ones((4, 4, 4), np.float32), np.eye(4)), 2)

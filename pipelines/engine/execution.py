"""Running a Nipype graph with the user's resources."""

import logging
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import nipype
import numpy as np

from smallvessel.algorithms.image.resample import downsample, sample
from smallvessel.algorithms.image.volume import Volume
from smallvessel.interfaces.io.files import write_text
from smallvessel.interfaces.io.tables import read_table, write_tsv
from smallvessel.pipelines.engine.failures import Failure, explain
from smallvessel.pipelines.engine.multiproc import IsolatedMultiProc
from smallvessel.pipelines.engine.nipype_hooks import expanded_graph
from smallvessel.pipelines.engine.plugins import read_plugin
from smallvessel.pipelines.engine.slurm_plugins import SlurmGraph, SlurmNodes
from smallvessel.pipelines.engine.worker import NodeUsage
from smallvessel.pipelines.run_settings import RunSettings
from smallvessel.pipelines.state.output import LOG, begin_output

# All that a nipype.cfg of the user's could set to harm the cache.
_CONFIG = {
    "check_version": False,
    "crashfile_format": "txt",
    "create_report": False,  # the tasks of an array would all write one file
    "hash_method": "timestamp",
    "local_hash_check": True,
    "poll_sleep_duration": 0,
    "remove_node_directories": False,
    "remove_unnecessary_outputs": False,  # or a node would run again when another output came into use
    "stop_on_first_rerun": False,
    "use_relative_paths": False,
    "write_provenance": False,
}
_USAGE = [field.name for field in fields(NodeUsage)]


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
        failures.append(explain(node.fullname, traceback, run, log_file))
        LOG.info("Failed %s: %s", node.fullname, failures[-1].message)
        watcher.failed(failures[-1])

    def on_status(node: Any, status: str) -> None:
        if status == "end":
            watcher.finished(node)

    logging.getLogger("nipype").handlers.clear()  # its records still reach our log, by the root logger
    workflow.base_dir = str(run.work_dir)
    workflow.config["execution"] = _CONFIG | {
        "crashdump_dir": str(run.log_dir),
        "stop_on_first_crash": run.stop_on_first_crash,
    }
    if run.write_graph:
        _write_graph(workflow, log_file.with_suffix(".dot"))
    plugin = _plugin(run, {"status_callback": on_status, "on_crash": on_crash, "on_tick": watcher.tick})
    try:
        workflow.run(plugin)
    except RuntimeError:
        if not failures:
            raise
    if run.resource_monitor:
        table = log_file.with_name(f"{log_file.stem}_resources.tsv")
        write_tsv(table, [*(read_table(table) if table.exists() else ()), *map(asdict, plugin.usage)], _USAGE)
    return failures


def _plugin(run: RunSettings, callbacks: dict[str, Any]) -> Any:
    name, arguments = read_plugin(run.plugin_file)
    if name in ("SLURM", "SLURMGraph"):
        return (SlurmNodes if name == "SLURM" else SlurmGraph)(arguments | callbacks)
    _load_numba()
    limits = {"n_procs": run.nprocs, "memory_gb": run.memory_gb, "raise_insufficient": False} | arguments
    return IsolatedMultiProc(limits | callbacks | ({"n_procs": 1} if name == "Linear" else {}))


def _write_graph(workflow: nipype.Workflow, path: Path) -> None:
    """Graphviz text; Nipype's own writer needs the `dot` program."""
    edges = sorted(f'  "{a.fullname}" -> "{b.fullname}";\n' for a, b in expanded_graph(workflow).edges)
    earlier = path.read_text() if path.exists() else ""
    write_text(path, f"{earlier}digraph {workflow.name} {{\n{''.join(edges)}}}\n")


def _load_numba() -> None:
    """Numba's first call takes most of a second. Made here, it is inherited by every worker."""
    volume = downsample(Volume(np.ones((4, 4, 4), np.float32), np.eye(4)), 2)
    for order in (0, 1):
        sample(volume, volume.grid.points(), order)

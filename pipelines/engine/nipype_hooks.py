"""All that we use of Nipype's private parts. pyproject.toml bounds its version, and each hook has a test."""

from pathlib import Path
from typing import Any

from nipype import Workflow
from nipype.pipeline.engine.utils import generate_expanded_graph
from nipype.pipeline.plugins.base import DistributedPluginBase

from smallvessel.workflows.common.memory import MEMORY_FACTOR

# What Nipype keeps in a node's folder. The first is the hash, without which the node runs again.
HASH_FILES, NODE_FILE = "_0x*.json", "_node.pklz"
BOOKKEEPING = (HASH_FILES, "_inputs.pklz", NODE_FILE, "result_*.pklz")


def expanded_graph(workflow: Workflow) -> Any:
    """The nodes that would run, as a NetworkX graph of copies, without the identity nodes."""
    return generate_expanded_graph(workflow._create_flat_graph())


def result_file(node: Any) -> Path:
    return Path(node.output_dir(), f"result_{node.name}.pklz")


def apply_memory_factor(node: Any) -> None:
    """`mem_gb` has no setter."""
    node._mem_gb *= node.plugin_args.get(MEMORY_FACTOR, 1)


class Scheduler(DistributedPluginBase):
    """Nipype's loop over ready nodes, which calls the public methods below in place of its private ones."""

    def before_cache_check(self, node: Any) -> None:
        raise NotImplementedError

    def submit(self, node: Any) -> Any:
        """Start a node, and return a name for its task."""
        raise NotImplementedError

    def outcome(self, task: Any) -> str | None:
        """None until the task has ended; then its traceback, which is empty if it passed."""
        raise NotImplementedError

    def after_turn(self, idle: bool) -> None:
        """`idle` if no node was started or found in the cache."""
        raise NotImplementedError

    def _local_hash_check(self, jobid: int, graph: Any) -> bool:
        self.before_cache_check(self.procs[jobid])
        return super()._local_hash_check(jobid, graph)

    def _submit_job(self, node: Any, updatehash: bool = False) -> Any:
        return self.submit(node)

    def _get_result(self, taskid: Any) -> dict[str, Any] | None:
        traceback = self.outcome(taskid)
        return None if traceback is None else {"result": None, "traceback": traceback and [traceback]}

    def _clear_task(self, taskid: Any) -> None:
        """Collecting its outcome has done so."""

    def _report_crash(self, node: Any, result: Any = None) -> str:
        self.plugin_args["on_crash"](node, "".join(result["traceback"]))
        return node.fullname

    def _send_procs_to_workers(self, updatehash: bool = False, graph: Any = None) -> None:
        started = self.proc_done.sum()
        super()._send_procs_to_workers(updatehash, graph)
        self.after_turn(idle=self.proc_done.sum() == started)

    def _sort_jobs(self, jobids: Any, scheduler: Any = None) -> list[int]:
        """Subjects in order, so that each ends, and can free its cache, early."""
        return sorted(jobids, key=lambda job: self.procs[job].fullname)

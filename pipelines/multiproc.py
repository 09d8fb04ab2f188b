"""Nipype's MultiProc with a process for each node.

Its shared pool breaks, or hangs, when one worker is killed. Here that fails one node, and memory goes back
to the system as each node ends.
"""

import ctypes
import gc
import multiprocessing
import os
import resource
import signal
import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass
from multiprocessing.connection import Connection, wait
from pathlib import Path
from traceback import format_exc
from typing import Any

from nipype.pipeline.plugins.multiproc import MultiProcPlugin

from smallvessel.interfaces.base import USER_ERROR_MARK

_PR_SET_PDEATHSIG = 1


@dataclass(frozen=True)
class NodeUsage:
    node: str
    seconds: float
    cpu_seconds: float
    peak_memory_mb: float


class IsolatedMultiProc(MultiProcPlugin):
    """`plugin_args["on_crash"]` is called with each failed node and its traceback."""

    def __init__(self, plugin_args: dict[str, Any]) -> None:
        super().__init__(plugin_args)
        self.pool.shutdown()  # it has started no process yet
        self.usage: list[NodeUsage] = []
        self._workers: dict[int, tuple[Any, Connection]] = {}

    def run(self, graph: Any, config: Any, updatehash: bool = False) -> None:
        # The scheduler collects garbage on every turn, and workers would copy each page that it touches.
        gc.collect()
        gc.freeze()
        try:
            super().run(graph, config, updatehash)
        finally:
            gc.unfreeze()
            for process, _ in self._workers.values():
                process.kill()
                process.join()

    def _submit_job(self, node: Any, updatehash: bool = False) -> int:
        context = multiprocessing.get_context("fork")
        receiver, sender = context.Pipe(duplex=False)
        process = context.Process(target=_work, args=(node, sender, os.getpid()), name=node.fullname)
        self._taskid += 1
        process.start()
        self._workers[self._taskid] = process, receiver
        sender.close()
        return self._taskid

    def _get_result(self, taskid: int) -> dict[str, Any] | None:
        process, receiver = self._workers[taskid]
        if not receiver.poll() and process.is_alive():
            return None
        try:
            traceback, usage = receiver.recv() if receiver.poll() else (None, None)
        except (EOFError, OSError):
            usage = None
        process.join()
        if usage:
            self.usage.append(usage)
        else:
            traceback = _obituary(process.name, process.exitcode)
        return {"result": None, "traceback": traceback and [traceback], "taskid": taskid}

    def _clear_task(self, taskid: int) -> None:
        process, receiver = self._workers.pop(taskid)
        receiver.close()
        process.close()

    def _send_procs_to_workers(self, updatehash: bool = False, graph: Any = None) -> None:
        """Then sleep until a worker ends, rather than poll."""
        started = self.proc_done.sum()
        super()._send_procs_to_workers(updatehash, graph)
        if self._workers and self.proc_done.sum() == started:
            wait([receiver for _, receiver in self._workers.values()], timeout=1)
        self.plugin_args["on_tick"]()

    def _sort_jobs(self, jobids: Any, scheduler: Any = None) -> list[int]:
        """Subjects in order, so that each ends, and can free its cache, early."""
        return sorted(jobids, key=lambda job: self.procs[job].fullname)

    def _local_hash_check(self, jobid: int, graph: Any) -> bool:
        """Nipype trusts a cached result even after a scratch cleaner has taken its files."""
        node = self.procs[jobid]
        if hashes := list(Path(node.output_dir()).glob("_0x*.json")):
            try:
                outputs = node.result.outputs
                values = outputs.trait_get() if hasattr(outputs, "trait_get") else outputs.dictcopy()
                whole = all(path.exists() for path in _paths(list(values.values())))
            except Exception:  # whatever a damaged pickle raises
                whole = False
            if not whole:
                for path in (*hashes, Path(node.output_dir(), f"result_{node.name}.pklz")):
                    path.unlink(missing_ok=True)
        return super()._local_hash_check(jobid, graph)

    def _report_crash(self, node: Any, result: Any = None) -> str:
        self.plugin_args["on_crash"](node, "".join(result["traceback"]))
        return node.fullname


def _paths(value: Any) -> Iterator[Path]:
    if isinstance(value, list | tuple):
        for item in value:
            yield from _paths(item)
    elif isinstance(value, str) and os.path.isabs(value):
        yield Path(value)


def _obituary(name: str, exit_code: int) -> str:
    if exit_code == -signal.SIGKILL:
        cause = "was killed, most likely for lack of memory. Run again with more memory or a lower --nprocs."
    else:
        how = signal.Signals(-exit_code).name if exit_code < 0 else f"exit code {exit_code}"
        cause = f"ended with {how}. Run again, and report it if it recurs."
    return f"{USER_ERROR_MARK}the process of step {name.rpartition('.')[2]} {cause}"


def _work(node: Any, sender: Connection, parent: int) -> None:
    # Ctrl-C is the parent's to handle. If the parent is killed, no worker may write on behind a rerun.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    if os.getppid() != parent:
        return
    began, traceback = time.monotonic(), None
    try:
        node.run()
    except Exception:
        traceback = format_exc()
    sender.send(
        (traceback, NodeUsage(node.fullname, time.monotonic() - began, time.process_time(), _peak_mb()))
    )


def _peak_mb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**10 if sys.platform == "linux" else 2**20)

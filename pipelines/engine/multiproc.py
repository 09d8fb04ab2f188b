"""Nipype's MultiProc with a process for each node.

Its shared pool breaks, or hangs, when one worker is killed. Here that fails one node, and memory goes back
to the system as each node ends.
"""

import ctypes
import gc
import multiprocessing
import os
import signal
import sys
from contextlib import suppress
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any

from nipype.pipeline.plugins.multiproc import MultiProcPlugin

from smallvessel.pipelines.engine.failures import LOST_MARK
from smallvessel.pipelines.engine.node_cache import prune
from smallvessel.pipelines.engine.plugin_hooks import NodeHooks
from smallvessel.pipelines.engine.worker import NodeUsage, run_node
from smallvessel.pipelines.state.output import LOG

_PR_SET_PDEATHSIG = 1
_STOP_SIGNALS = {signal.SIGINT, signal.SIGTERM}


class IsolatedMultiProc(NodeHooks, MultiProcPlugin):
    """`plugin_args` also has `on_crash`, called with each failed node and its traceback, and `on_tick`."""

    def __init__(self, plugin_args: dict[str, Any]) -> None:
        super().__init__(plugin_args)
        self.pool.shutdown()  # it has started no process yet
        self.usage: list[NodeUsage] = []
        self._workers: dict[int, tuple[Any, Connection]] = {}

    def run(self, graph: Any, config: Any, updatehash: bool = False) -> None:
        prune(graph)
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
        LOG.info("Running %s", node.fullname)
        context = multiprocessing.get_context("fork")
        receiver, sender = context.Pipe(duplex=False)
        process = context.Process(target=_work, args=(node, sender, os.getpid()), name=node.fullname)
        self._taskid += 1
        # Python drops a KeyboardInterrupt that comes while it runs its fork hooks.
        signal.pthread_sigmask(signal.SIG_BLOCK, _STOP_SIGNALS)
        try:
            process.start()
            self._workers[self._taskid] = process, receiver
        finally:
            signal.pthread_sigmask(signal.SIG_UNBLOCK, _STOP_SIGNALS)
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
        self.plugin_args["on_tick"]()
        if self._workers and self.proc_done.sum() == started:
            wait([receiver for _, receiver in self._workers.values()], timeout=1)

    def _sort_jobs(self, jobids: Any, scheduler: Any = None) -> list[int]:
        """Subjects in order, so that each ends, and can free its cache, early."""
        return sorted(jobids, key=lambda job: self.procs[job].fullname)


def _obituary(name: str, exit_code: int) -> str:
    if exit_code == -signal.SIGKILL:
        cause = "was killed, most likely for lack of memory. Run again with more memory or a lower --nprocs."
    else:
        how = (
            f"signal {-exit_code} ({signal.strsignal(-exit_code)})" if exit_code < 0 else f"code {exit_code}"
        )
        cause = f"ended with {how}. Run again, and report it if it recurs."
    return f"{LOST_MARK}the process of step {name.rpartition('.')[2]} {cause}"


def _work(node: Any, sender: Connection, parent: int) -> None:
    # Ctrl-C is the parent's to handle. If the parent is killed, no worker may write on behind a rerun.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, _STOP_SIGNALS)
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        with suppress(OSError):  # when memory runs out, the kernel should take a worker and spare the run
            Path("/proc/self/oom_score_adj").write_text("500")
    if os.getppid() == parent:
        sender.send(run_node(node))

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
from smallvessel.pipelines.engine.nipype_hooks import Scheduler
from smallvessel.pipelines.engine.node_cache import forget_if_damaged, prepare
from smallvessel.pipelines.engine.worker import NodeUsage, run_node
from smallvessel.pipelines.state.output import LOG
from smallvessel.resources.template import arrays_in_memory, template_array

_PR_SET_PDEATHSIG = 1
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_STOP_SIGNALS = {signal.SIGINT, signal.SIGTERM}


class IsolatedMultiProc(Scheduler, MultiProcPlugin):
    """`plugin_args` also has `on_crash`, called with each failed node and its traceback, and `on_tick`."""

    def __init__(self, plugin_args: dict[str, Any]) -> None:
        super().__init__(plugin_args)
        self.pool.shutdown()  # it has started no process yet
        self.usage: list[NodeUsage] = []
        self._workers: dict[str, tuple[Any, Connection]] = {}

    def run(self, graph: Any, config: Any, updatehash: bool = False) -> None:
        prepare(graph)
        # The scheduler collects garbage on every turn, and workers would copy each page that it touches.
        gc.freeze()
        try:
            super().run(graph, config, updatehash)
        finally:
            gc.unfreeze()
            for process, _ in self._workers.values():
                process.kill()
                process.join()

    def before_cache_check(self, node: Any) -> None:
        forget_if_damaged(node)

    def submit(self, node: Any) -> str:
        LOG.info("Running %s", node.fullname)
        context = multiprocessing.get_context("fork")
        receiver, sender = context.Pipe(duplex=False)
        process = context.Process(target=_work, args=(node, sender, os.getpid()), name=node.fullname)
        # Python drops a KeyboardInterrupt that comes while it runs its fork hooks.
        signal.pthread_sigmask(signal.SIG_BLOCK, _STOP_SIGNALS)
        try:
            process.start()
            self._workers[node.fullname] = process, receiver
        finally:
            signal.pthread_sigmask(signal.SIG_UNBLOCK, _STOP_SIGNALS)
        sender.close()
        return node.fullname

    def outcome(self, task: str) -> str | None:
        process, receiver = self._workers[task]
        if not receiver.poll() and process.is_alive():
            return None
        traceback, usage, arrays = None, None, []
        with suppress(EOFError, OSError):
            if receiver.poll():
                traceback, usage, arrays = receiver.recv()
        process.join()
        for name in arrays:  # later workers inherit these, where each would take a second to read them
            template_array(name)
        if usage:
            self.usage.append(usage)
        else:
            traceback = _obituary(process.name, process.exitcode)
        del self._workers[task]
        receiver.close()
        process.close()
        return traceback or ""

    def after_turn(self, idle: bool) -> None:
        """Sleep until a worker ends, rather than poll."""
        self.plugin_args["on_tick"]()
        if self._workers and idle:
            wait([receiver for _, receiver in self._workers.values()], timeout=1)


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
        _reuse_freed_memory()
        with suppress(OSError):  # when memory runs out, the kernel should take a worker and spare the run
            Path("/proc/self/oom_score_adj").write_text("500")
    if os.getppid() == parent:
        sender.send((*run_node(node), arrays_in_memory()))


def _reuse_freed_memory() -> None:
    """glibc hands each freed array back to the system, and the next one pays a fault for every page."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_MMAP_THRESHOLD, 32 * 2**20)  # the most that it takes
        mallopt(_M_TRIM_THRESHOLD, 256 * 2**20)

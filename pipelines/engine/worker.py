"""Running one node in a process of its own: forked on this machine, or as a SLURM job."""

import fcntl
import resource
import sys
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from traceback import format_exc
from typing import Any

from smallvessel.interfaces.io.files import write_json
from smallvessel.pipelines.guard import set_environment


@dataclass(frozen=True)
class NodeUsage:
    node: str
    seconds: float
    cpu_seconds: float
    peak_memory_mb: float


def run_node(node: Any) -> tuple[str | None, NodeUsage]:
    """The traceback if it failed, and what this process has used."""
    from smallvessel.pipelines.engine.node_files import keep_additions, list_files

    began, traceback, folder = time.monotonic(), None, Path(node.output_dir())
    try:
        keep_additions(folder)
        node.run()
        list_files(folder)
    except Exception:
        traceback = format_exc()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**10 if sys.platform == "linux" else 2**20)
    return traceback, NodeUsage(node.fullname, time.monotonic() - began, time.process_time(), peak)


def run_saved_node(path: Path) -> int:
    """Run the node that a SLURM plugin saved in the work folder, and leave the outcome beside it."""
    set_environment()
    from nipype.utils.filemanip import loadpkl

    from smallvessel.pipelines.engine.node_cache import forget_if_damaged

    node = loadpkl(path)
    lock_file = Path(f"{node.output_dir()}.lock")
    lock_file.parent.mkdir(parents=True, exist_ok=True)
    with lock_file.open("w") as lock:
        with suppress(OSError):  # a file system without locks
            fcntl.lockf(lock, fcntl.LOCK_EX)  # the job of a killed run may still be at this node
        forget_if_damaged(node)
        traceback, usage = run_node(node)
    write_json(path.with_suffix(".json"), {"traceback": traceback, "usage": usage})
    return int(traceback is not None)


if __name__ == "__main__":
    sys.exit(run_saved_node(Path(sys.argv[1])))

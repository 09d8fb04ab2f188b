"""Saying in plain words why a node failed."""

import re
import shutil
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from smallvessel.algorithms.errors import OutputError
from smallvessel.interfaces.base import USER_ERROR_MARK
from smallvessel.interfaces.io.files import write_text
from smallvessel.pipelines.run_settings import RunSettings

# Stands in for the traceback of a process or job that ended without leaving one.
LOST_MARK = "smallvessel lost a step: "
_FULL_DISK = re.compile(r"No space left on device|Disk quota exceeded|File too large")
_NO_MEMORY = re.compile(r"MemoryError|bad_alloc|Failed to allocate memory")
_NEARLY_FULL = 2**16  # bytes


@dataclass(frozen=True)
class Failure:
    node: str  # its full name, such as participant.sub-01.ses-1.wmh.mixture
    message: str
    bad_input: bool


def explain(node: str, traceback: str, run: RunSettings, log_file: Path) -> Failure:
    """A full disk would fail every other node too, so it is raised, and ends the run."""
    _require_space(traceback, run)
    for mark in (USER_ERROR_MARK, LOST_MARK):
        if mark in traceback:
            return Failure(node, traceback.rpartition(mark)[2].splitlines()[0], mark == USER_ERROR_MARK)
    step, crash_file = node.rpartition(".")[2], log_file.with_name(f"crash_{log_file.stem}_{node}.txt")
    with suppress(OSError):
        write_text(crash_file, f"Node: {node}\n\n{traceback}")
    if _NO_MEMORY.search(traceback):
        message = f"memory ran out in step {step}. Run again with more memory or a lower --nprocs."
    else:
        message = f"step {step} crashed ({traceback.strip().splitlines()[-1].strip()}). See {crash_file}"
    return Failure(node, message, False)


def _require_space(traceback: str, run: RunSettings) -> None:
    """ITK and gzip fail on a full disk without saying so, hence the look at the disks themselves."""
    free = {path: shutil.disk_usage(path) for path in (run.work_dir, run.output_dir) if path.exists()}
    full = [path for path, disk in free.items() if disk.total and disk.free < _NEARLY_FULL]
    if full or _FULL_DISK.search(traceback):
        remedy = "Free some space for the output and work folders, and run the same command again"
        raise OutputError("the disk is full, or your quota is used up", remedy, full[0] if full else None)

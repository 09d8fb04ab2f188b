"""What the benchmarks of whole runs share."""

import csv
import os
import runpy
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
BIN = Path(sys.executable).parent
local_cluster = runpy.run_path(str(ROOT / "scripts" / "local_slurm.py"))["local_cluster"]


@dataclass(frozen=True)
class Cost:
    seconds: float
    cpu_seconds: float
    memory_mb: float


def measure(*command: object, quiet: bool = True) -> Cost:
    """Run a command that must pass. CPU time counts its children too."""
    began, stream = time.monotonic(), subprocess.DEVNULL if quiet else None
    process = subprocess.Popen([str(word) for word in command], stdout=stream)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, process.args)
    return Cost(time.monotonic() - began, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024)


def markers(output_dir: Path) -> dict[tuple[str, str], str]:
    """Every value of every session's tables, as it is written."""
    values = {}
    for path in output_dir.glob("sub-*/**/*_markers.tsv"):
        (row,) = csv.DictReader(path.read_text().splitlines(), delimiter="\t")
        values |= {(path.name, column): value for column, value in row.items()}
    return values


def wait_for_queue() -> None:
    while subprocess.run(["squeue", "--noheader"], capture_output=True, check=True).stdout:
        time.sleep(2)

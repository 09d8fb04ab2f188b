"""SLURM's own commands. None needs accounting, which many clusters lack."""

import argparse
import os
import re
import subprocess
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from smallvessel.algorithms.errors import UsageError

DEFAULT_ARRAY_SIZE = 1001
_TIMEOUT_SECONDS = 120
_ENDINGS = {
    "CANCELLED": "was cancelled. Run the same command again",
    "TIMEOUT": "ran out of time. Run the same command again to go on, or give sbatch a longer --time",
    "OUT_OF_MEMORY": "ran out of memory. Run again with more --mem",
    "NODE_FAIL": "was lost with its node. Run the same command again",
    "BOOT_FAIL": "was lost with its node. Run the same command again",
    "PREEMPTED": "was preempted. Run the same command again",
    "DEADLINE": "missed its deadline. Run the same command again",
    "FAILED": "failed",
    "COMPLETED": "ended without a result",
}
# Filters in the user's shell would hide our jobs, and a submitting job's own limits would pass to ours.
_NOT_INHERITED = ("SQUEUE_", "SINFO_", "SCANCEL_", "SLURM_MEM_PER_", "SLURM_CPUS_PER_TASK", "SLURM_ARRAY_")


class SlurmError(UsageError):
    """A command is missing, gave no answer, or refused."""


@dataclass(frozen=True)
class QueueEntry:
    state: str
    reason: str  # why it waits
    folder: str  # the name of its working folder

    @property
    def live(self) -> bool:
        return self.state not in _ENDINGS


def ending(state: str) -> str:
    """What became of a job, as the rest of a sentence about it."""
    return _ENDINGS[state]


def submit(script: Path, arguments: Sequence[str], cluster: str = "") -> tuple[str, str]:
    """The new job's number, and its cluster where that is not our own."""
    answer = _call("sbatch", "--parsable", *arguments, *_on(cluster), str(script))
    if not (jobs := re.findall(r"^(\d+)(?:;(\S*))?\s*$", answer, re.MULTILINE)):
        raise SlurmError(f"sbatch gave no job number ({' '.join(answer.split())})", "Check its arguments")
    return jobs[-1]


def destination(arguments: Sequence[str]) -> tuple[str | None, str]:
    """The partition and the clusters that sbatch would take from these arguments and the environment."""
    parser = argparse.ArgumentParser(add_help=False, exit_on_error=False)
    parser.add_argument("-p", "--partition", nargs="?", default=os.environ.get("SBATCH_PARTITION"))
    clusters = os.environ.get("SBATCH_CLUSTERS") or os.environ.get("SLURM_CLUSTERS")
    parser.add_argument("-M", "--clusters", nargs="?", default=clusters)
    found = parser.parse_known_args(arguments)[0]
    return found.partition or None, found.clusters or ""


def queue(numbers: Collection[str], cluster: str = "") -> dict[str, QueueEntry]:
    """These jobs, and each task of these arrays as 12_0, for as long as SLURM remembers them.

    A failing squeue raises, for it says nothing of whether they have ended.
    """
    if not numbers:
        return {}
    options = ["--noheader", "--all", "--array", "--states=all", "--format=%i|%T|%r|%Z"]
    try:
        answer = _call("squeue", *options, *_on(cluster), f"--jobs={','.join(sorted(numbers))}")
    except SlurmError as error:
        if "Invalid job id" in error.cause:
            return {}
        raise
    rows = [line.split("|", 3) for line in answer.splitlines() if line.count("|") >= 3]
    return {job: QueueEntry(state, reason, Path(folder).name) for job, state, reason, folder in rows}


def cancel(numbers: Collection[str], cluster: str = "") -> None:
    if numbers:
        with suppress(SlurmError):  # some may just have ended
            _call("scancel", *_on(cluster), *numbers)


def max_array_size(clusters: str = "") -> int:
    """The most tasks in one array; 0 where arrays are switched off."""
    try:
        config = "\n".join(_call("scontrol", *_on(one), "show", "config") for one in clusters.split(","))
    except SlurmError:
        return DEFAULT_ARRAY_SIZE
    limits = re.findall(r"(?:^MaxArraySize\s*=\s*|max_array_tasks=)(\d+)", config, re.MULTILINE)
    return min(map(int, limits), default=DEFAULT_ARRAY_SIZE)


def max_minutes(partition: str | None, clusters: str = "") -> int | None:
    """The time limit of a partition (None: the default one), if it has one."""
    try:
        answer = _call("sinfo", "--noheader", "--all", *_on(clusters), "--format=%P %l")
    except SlurmError:
        return None
    limits = []
    pattern = r"^(\S+?)(\*?) (?:(\d+)-)?(?:(\d+):)?(\d+):\d+$"
    for name, default, days, hours, minutes in re.findall(pattern, answer, re.MULTILINE):
        if name in partition.split(",") if partition else default:
            limits.append(int(days or 0) * 1440 + int(hours or 0) * 60 + int(minutes))
    return min(limits, default=None)


def placement(folder: Path, output: str) -> list[str]:
    """Arguments for a job that starts in `folder` and writes there to `output`, a pattern of SLURM's."""
    if "\\" in str(folder):
        raise SlurmError("SLURM cannot write to a path with a backslash", "Choose another folder", folder)
    return [f"--chdir={folder}", f"--output={str(folder).replace('%', '%%')}/{output}"]


def sets_memory(arguments: Sequence[str]) -> bool:
    """sbatch refuses --mem beside --mem-per-cpu, so ours must give way."""
    return any(re.match(r"--mem(-per-[cg]pu)?(=|$)", word) for word in arguments)


def _on(cluster: str) -> list[str]:
    return [f"--clusters={cluster}"] if cluster else []


def _call(*command: str) -> str:
    environment = {name: value for name, value in os.environ.items() if not name.startswith(_NOT_INHERITED)}
    try:
        done = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            errors="replace",
            env=environment,
            timeout=None if "--wait" in command else _TIMEOUT_SECONDS,
        )
    except FileNotFoundError:
        remedy = "Run this on a login node of the cluster, outside any container"
        raise SlurmError(f"there is no {command[0]} here", remedy) from None
    except subprocess.TimeoutExpired:
        raise SlurmError(f"{command[0]} gave no answer", "Try again when the cluster responds") from None
    if done.returncode:
        cause = f"{command[0]} failed ({' '.join(done.stderr.split())})"
        raise SlurmError(cause, "Check the partition, the account and your limits, then run again")
    return done.stdout

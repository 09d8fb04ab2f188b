"""What was submitted to SLURM for an output folder, and what has become of it."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

from smallvessel.algorithms.errors import InputError
from smallvessel.interfaces.io.files import write_json
from smallvessel.interfaces.publishing.records import FORMAT_VERSION, DamagedRecordError, read_versioned
from smallvessel.pipelines.slurm import commands as slurm
from smallvessel.pipelines.state.status import DONE, FAILED, QUEUED, RUNNING

_RECORD = "jobs.json"
_LAST_BYTES = 2**14
EXIT_LINE = "smallvessel ended with exit code"
# What SLURM writes to the output of a job that it ends.
_LAST_WORDS = {
    "DUE TO TIME LIMIT": "TIMEOUT",
    "oom.kill|[Ee]xceeded (job )?memory limit": "OUT_OF_MEMORY",
    "DUE TO NODE FAILURE": "NODE_FAIL",
    "DUE TO PREEMPTION": "PREEMPTED",
    "CANCELLED AT": "CANCELLED",
}


@dataclass(frozen=True)
class Task:
    """A job, or one task of an array."""

    name: str  # sub-01, harmonize or group
    job: str  # 12, or 12_0
    options: str  # a digest of the command that asked for it
    folder: Path
    cluster: str = ""  # where that is not the one that it was submitted from

    @property
    def number(self) -> str:
        return self.job.partition("_")[0]

    @property
    def output(self) -> Path:
        return self.folder / f"{self.job}.out"


def submissions_folder(output_dir: Path) -> Path:
    return output_dir / "logs" / "slurm"


def record_tasks(folder: Path, tasks: Sequence[Task]) -> None:
    entries = [{key: value for key, value in asdict(task).items() if key != "folder"} for task in tasks]
    write_json(folder / _RECORD, {"format_version": FORMAT_VERSION, "tasks": entries})


def submitted_tasks(output_dir: Path) -> Iterator[Task]:
    """From the first that was submitted to the last."""
    for path in sorted(submissions_folder(output_dir).glob(f"*/{_RECORD}")):
        try:
            yield from (Task(**entry, folder=path.parent) for entry in read_versioned(path)["tasks"])
        except (KeyError, TypeError):
            raise DamagedRecordError(path) from None


def in_queue(tasks: Sequence[Task]) -> dict[Task, slurm.QueueEntry]:
    """Those that SLURM still knows. Their folders must agree, since it uses its numbers again."""
    entries = {
        cluster: slurm.queue({task.number for task in tasks if task.cluster == cluster}, cluster)
        for cluster in {task.cluster for task in tasks}
    }
    found = {task: entries[task.cluster].get(task.job) for task in tasks}
    return {task: entry for task, entry in found.items() if entry and entry.folder == task.folder.name}


def fate(task: Task, entry: slurm.QueueEntry | None) -> tuple[str, str]:
    """The state of a task and its reason: from the queue or, once SLURM has forgotten it, from its output."""
    if entry and entry.state == "PENDING":
        return QUEUED, f"Job {task.job} waits" + (f" ({entry.reason})." if entry.reason != "None" else ".")
    if entry and entry.live:
        return RUNNING, f"Job {task.job}."
    text = _end_of(task.output)
    if f"{EXIT_LINE} 0\n" in text:
        return DONE, ""
    state = next((state for words, state in _LAST_WORDS.items() if re.search(words, text)), None)
    if entry and entry.state not in ("FAILED", "COMPLETED"):
        state = entry.state
    if state:
        return FAILED, f"Job {task.job} {slurm.ending(state)}."
    if not task.output.exists():
        return FAILED, f"Job {task.job} left the queue before it started. Run the same command again."
    lines = [line for line in text.splitlines() if line.strip() and not line.startswith(EXIT_LINE)]
    last = f": {lines[-1].removeprefix('smallvessel: error: ').rstrip('.')}" if lines else ""
    return FAILED, f"Job {task.job} failed{last}. See {task.output}"


def latest_fates(tasks: Sequence[Task]) -> dict[str, tuple[str, str]]:
    """By name: the fate of its first task that is still in the queue, or else of its last."""
    try:
        entries = in_queue(tasks)
    except InputError as error:
        return {task.name: _unasked_fate(task, error.cause) for task in tasks}
    chosen = {task.name: task for task in tasks}
    chosen |= {task.name: task for task in reversed(tasks) if task in entries and entries[task].live}
    return {name: fate(task, entries.get(task)) for name, task in chosen.items()}


def _unasked_fate(task: Task, cause: str) -> tuple[str, str]:
    text = _end_of(task.output)
    if re.search("|".join([EXIT_LINE, *_LAST_WORDS]), text):
        return fate(task, None)
    return "unknown", f"Job {task.job} has not said that it ended, and {cause}."


def _end_of(path: Path) -> str:
    try:
        with path.open("rb") as file:
            file.seek(max(0, path.stat().st_size - _LAST_BYTES))
            return file.read().decode(errors="replace")
    except OSError:
        return ""

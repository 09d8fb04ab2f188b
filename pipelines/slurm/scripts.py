"""The scripts of a submission, and the sbatch arguments that go with them."""

import argparse
import math
import shlex
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from smallvessel.pipelines.request import SlurmRequest
from smallvessel.pipelines.slurm import commands
from smallvessel.pipelines.slurm.commands import placement, sets_memory
from smallvessel.pipelines.slurm.records import EXIT_LINE
from smallvessel.pipelines.slurm.sizing import Size

# A job finds its cores and memory in its allocation, and the config file's options are among the flags.
_NOT_PASSED_ON = ("nprocs", "mem", "config_file", "dry_run", "work_dir")


@dataclass(frozen=True)
class Stage:
    """Jobs that may run side by side: one for each of `subjects`, or without those a single job."""

    level: str
    size: Size
    subjects: tuple[str, ...] = ()
    model: Path | None = None  # in place of --harmonization


@dataclass(frozen=True)
class Script:
    text: str
    names: tuple[str, ...]  # of its tasks: sub-01, or the level
    is_array: bool


def passed_flags(request: SlurmRequest, but: Sequence[str] = ()) -> list[str]:
    """The user's options as a job gets them."""
    left_out = (*_NOT_PASSED_ON, *but)
    kept = [words for name, words in request.flags.items() if name not in left_out and "slurm" not in name]
    return [word for words in kept for word in words]


def scripts(stage: Stage, request: SlurmRequest, array_size: int) -> Iterator[Script]:
    """As many as the cluster's largest array makes necessary."""
    if not stage.subjects:
        yield Script(_text(stage, (), False, request), (stage.level,), False)
    is_array = array_size > 0
    for start in range(0, len(stage.subjects), max(array_size, 1)):
        subjects = stage.subjects[start : start + max(array_size, 1)]
        names = tuple(f"sub-{label}" for label in subjects)
        yield Script(_text(stage, subjects, is_array, request), names, is_array)


def destination(request: SlurmRequest) -> tuple[str | None, str]:
    """The partition and the clusters, by whichever means they were chosen."""
    return commands.destination(
        [f"--partition={request.partition}"] * bool(request.partition) + [*request.sbatch_words]
    )


def sbatch_arguments(script: Script, folder: Path, after: Sequence[str], request: SlurmRequest) -> list[str]:
    """Paths and names go on the command line, where they need no quoting of SLURM's."""
    own = placement(folder, "%A_%a.out" if script.is_array else "%j.out")
    for name, value in (("partition", request.partition), ("account", request.account)):
        own += [f"--{name}={value}"] if value else []
    # After any ending: a level that follows says whom it had to leave out.
    ours = [f"afterany:{':'.join(after)}"] if after else []
    theirs, others = _without_dependency(request.sbatch_words)
    dependency = [f"--dependency={','.join(theirs + ours)}"] if theirs + ours else []
    return [*own, *dependency, *others]


def _without_dependency(words: Sequence[str]) -> tuple[list[str], list[str]]:
    """The user's own dependencies, which would replace ours, and the other arguments."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("-d", "--dependency", action="append", nargs="?", default=[])
    found, others = parser.parse_known_args(words)
    return list(filter(None, found.dependency)), others


def _text(stage: Stage, subjects: Sequence[str], is_array: bool, request: SlurmRequest) -> str:
    run = request.run
    directives = [f"job-name=smallvessel-{stage.level}", "nodes=1", "ntasks=1"]
    directives += [f"cpus-per-task={stage.size.cores}", f"time={stage.size.minutes}"]
    if not sets_memory(request.sbatch_words):
        directives.append(f"mem={math.ceil(stage.size.memory_gb * 1024)}M")
    if is_array:
        limit = f"%{request.array_limit}" if request.array_limit else ""
        directives.append(f"array=0-{len(subjects) - 1}{limit}")
    replaced = ["participant_label"] * bool(subjects) + ["harmonization"] * bool(stage.model)
    words = [*(request.launcher or [sys.executable, "-P", "-m", "smallvessel.pipelines.cli"])]
    words += [str(run.bids_dir), str(run.output_dir), stage.level, f"--work-dir={run.work_dir}"]
    words += passed_flags(request, replaced) + ([f"--harmonization={stage.model}"] if stage.model else [])
    lines = ["#!/bin/bash", *(f"#SBATCH --{directive}" for directive in directives)]
    lines.append(f"cd {shlex.quote(str(Path.cwd()))}")
    command = shlex.join(words)
    if subjects:
        lines.append(f"subjects=({shlex.join(subjects)})")
        command += ' --participant-label "${subjects[${SLURM_ARRAY_TASK_ID:-0}]}"'
    return "\n".join([*lines, command, "code=$?", f'echo "{EXIT_LINE} $code"', "exit $code", ""])

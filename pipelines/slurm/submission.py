"""--slurm: submitting a level, and those that follow it, as jobs."""

import hashlib
import shlex
from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from itertools import dropwhile
from pathlib import Path

from smallvessel.algorithms.errors import OutputError
from smallvessel.interfaces.io.files import write_text
from smallvessel.pipelines.participant.console import listed, print_failures
from smallvessel.pipelines.participant.plans import SubjectPlan, exit_code
from smallvessel.pipelines.request import SlurmRequest
from smallvessel.pipelines.slurm import commands as slurm
from smallvessel.pipelines.slurm.records import (
    Task,
    in_queue,
    record_tasks,
    submissions_folder,
    submitted_tasks,
)
from smallvessel.pipelines.slurm.scripts import (
    Script,
    Stage,
    destination,
    passed_flags,
    sbatch_arguments,
    scripts,
)
from smallvessel.pipelines.slurm.stages import plan_stages
from smallvessel.pipelines.state.latest_settings import record_latest
from smallvessel.pipelines.state.locks import locked
from smallvessel.pipelines.state.output import begin_output

# Given a script, its file and sbatch's arguments, it returns the job's number.
Submit = Callable[[Script, Path, list[str]], str]


@dataclass(frozen=True)
class SlurmPlan:
    request: SlurmRequest
    subjects: list[SubjectPlan]  # of the participant level, if it comes first
    stages: list[Stage]


def plan(request: SlurmRequest) -> SlurmPlan:
    return SlurmPlan(request, *plan_stages(request))


def run(whole: SlurmPlan) -> int:
    """Returns once the jobs are queued: 0, or the participant level's code if subjects were refused."""
    request, run, plans, stages = whole.request, whole.request.run, whole.subjects, whole.stages
    folder = submissions_folder(run.output_dir) / datetime.now(UTC).strftime("%Y%m%d-%H%M%S-%f")
    if run.dry_run:
        stages, live = _beside_live_jobs(stages, request)
        _chain(stages, live, folder, request, _show)
    else:
        with locked(run, ["a submission"]) as require_free:
            stages, live = _beside_live_jobs(stages, request)
            require_free(_starting_now(stages))
            _submit(plans, stages, live, folder, request)
            record_latest(
                run.output_dir, request.participant.settings, (s.site for p in plans for s in p.runnable)
            )
    if not stages:
        print("There is nothing to submit.")
    elif not run.dry_run:
        print(f"Follow them with: {shlex.join(['smallvessel-tools', 'status', str(run.output_dir)])}")
    refused = [plan for plan in plans if plan.refused]
    print_failures(refused, refusals_only=True)
    return exit_code(refused, len(plans))


def _options(request: SlurmRequest) -> str:
    words = [str(request.run.bids_dir), *sorted(passed_flags(request, ["participant_label", "verbose"]))]
    return hashlib.sha256(ascii(words).encode()).hexdigest()[:12]


def _beside_live_jobs(stages: Sequence[Stage], request: SlurmRequest) -> tuple[list[Stage], list[Task]]:
    """The stages without what the same command has already queued, and the jobs that later levels await."""
    run = request.run
    live = [task for task, entry in in_queue(list(submitted_tasks(run.output_dir))).items() if entry.live]
    same = {task.name for task in live if task.options == _options(request)}
    if not stages:
        return [], live
    first, *later = stages
    wanted = [f"sub-{label}" for label in first.subjects]
    new = set(wanted) - same
    if clash := [task for task in live if task.name in new]:
        cause = f"job {clash[0].job} is to work on {clash[0].name} here, with other options"
        words = [f"--clusters={clash[0].cluster}"] * bool(clash[0].cluster) + sorted(
            {t.number for t in clash}
        )
        remedy = f"Wait for it, or run: scancel {' '.join(words)}"
        raise OutputError(cause, remedy, run.output_dir)
    if queued := [name for name in wanted or [first.level] if name in same]:
        print(f"Already in the queue: {listed(queued)}")
    if subjects := tuple(label for label in first.subjects if f"sub-{label}" not in same):
        return [replace(first, subjects=subjects), *later], live
    if not queued:
        return [first, *later], live
    # Only the levels that are not yet queued behind it are added.
    return list(dropwhile(lambda stage: stage.subjects or stage.level in same, later)), live


def _starting_now(stages: Sequence[Stage]) -> set[str]:
    return {f"sub-{label}" for stage in stages[:1] for label in stage.subjects}


def _chain(
    stages: Sequence[Stage],
    live: Sequence[Task],
    folder: Path,
    request: SlurmRequest,
    submit: Submit,
) -> None:
    """Each stage waits for all before it. `live` holds the jobs of earlier submissions."""
    after = sorted({task.number for task in live})
    array_size = (
        slurm.max_array_size(destination(request)[1]) if any(stage.subjects for stage in stages) else 0
    )
    for position, stage in enumerate(stages, 1):
        # The subjects of a first array are none of those that earlier jobs work on.
        awaited = [] if position == 1 and stage.subjects else after
        numbers: list[str] = []
        for part, script in enumerate(scripts(stage, request, array_size), 1):
            # SLURM limits each array alone, so the parts of a limited one take turns.
            turn = numbers[-1:] if request.array_limit else []
            arguments = sbatch_arguments(script, folder, awaited + turn, request)
            numbers.append(submit(script, folder / f"{position}-{stage.level}-{part}.sh", arguments))
        after = numbers if awaited else after + numbers


def _show(script: Script, path: Path, arguments: list[str]) -> str:
    print(f"# {shlex.join(['sbatch', *arguments, path.name])}\n{script.text}")
    return f"<{path.stem}>"


def _submit(
    plans: Sequence[SubjectPlan],
    stages: Sequence[Stage],
    live: Sequence[Task],
    folder: Path,
    request: SlurmRequest,
) -> None:
    first = _starting_now(stages)
    waiting = {plan.name: plan for plan in plans if plan.name in first}
    begin_output(request.run)
    for plan in plans:
        if not plan.has_work:
            plan.enqueue()  # it gets no job, and may have refusals to record
    tasks: list[Task] = []

    def submit(script: Script, path: Path, arguments: list[str]) -> str:
        # Marked before sbatch, or a task that is quick to start would have its own record overwritten.
        marked = [waiting.pop(name) for name in script.names if name in waiting]
        earlier = [deepcopy(plan.status) for plan in marked]
        for plan in marked:
            plan.enqueue()
        try:
            # A job can wait only for those of its own cluster.
            beside = [task.cluster for task in (*live, *tasks)] or [""]
            number, cluster = slurm.submit(write_text(path, script.text), arguments, beside[-1])
        except slurm.SlurmError:
            for status in earlier:
                status.save()
            raise
        for index, name in enumerate(script.names):
            tasks.append(
                Task(
                    name,
                    f"{number}_{index}" if script.is_array else number,
                    _options(request),
                    folder,
                    cluster,
                )
            )
        record_tasks(folder, tasks)
        print(f"Submitted job {number}: {listed(script.names)}", flush=True)
        return number

    _chain(stages, live, folder, request, submit)

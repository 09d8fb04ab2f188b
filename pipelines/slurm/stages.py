"""Which jobs a --slurm command stands for."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from smallvessel.algorithms.errors import InputError
from smallvessel.pipelines.dataset.images import select_subjects
from smallvessel.pipelines.participant.planning import plan_subjects
from smallvessel.pipelines.participant.plans import SubjectPlan
from smallvessel.pipelines.request import ParticipantRequest, SlurmRequest
from smallvessel.pipelines.run_settings import RunSettings
from smallvessel.pipelines.slurm import commands as slurm
from smallvessel.pipelines.slurm import sizing
from smallvessel.pipelines.slurm.scripts import Stage, destination
from smallvessel.workflows.common.inputs import Session


def plan_stages(request: SlurmRequest) -> tuple[list[SubjectPlan], list[Stage]]:
    """The subjects of the participant level, if it was asked for, and the stages in their order.

    Whatever can be known to fail in a later stage is refused now.
    """
    first, levels, run, cores = request.level, {request.level, *request.then}, request.run, request.cores
    # Where a model is being trained, --harmonization names the one to add to, and is not yet applied.
    before = replace(request.participant, model=None) if "harmonize" in levels else request.participant
    plans = plan_subjects(before).subjects if first != "group" else []
    stages = _participants(plans, before, cores) if first == "participant" else []
    if "harmonize" in levels:
        from smallvessel.interfaces.io.rish_model import FOLDER
        from smallvessel.pipelines.harmonize import level as harmonize

        harmonize.plan(request.harmonize)
        scanned = [found.session for plan in plans for found in plan.runnable if found.session]
        scanned = [session for session in scanned if session.dwi]
        stages.append(Stage("harmonize", sizing.harmonize_size(scanned, before.settings, cores)))
        if "harmonize" in request.then:
            after = replace(before, model=run.output_dir / FOLDER)
            again = _to_harmonize(plans, after, request.harmonize.retrain)
            stages += [replace(stage, model=after.model) for stage in _participants(again, after, cores)]
    if "group" in levels:
        sessions = sum(len(plan.sessions) for plan in plans) or _count_sessions(run)
        stages.append(Stage("group", sizing.group_size(sessions, cores)))
    longest = slurm.max_minutes(*destination(request))
    return plans if first == "participant" else [], [_as_asked(stage, request, longest) for stage in stages]


def _participants(plans: Sequence[SubjectPlan], request: ParticipantRequest, cores: int) -> list[Stage]:
    work = {plan.status.subject: _sessions_of(plan) for plan in plans if plan.has_work and plan.runnable}
    if not work:
        return []
    size = sizing.participant_size(list(work.values()), request.settings, cores, bool(request.model))
    return [Stage("participant", size, tuple(work))]


def _sessions_of(plan: SubjectPlan) -> list[Session]:
    """Those to size its job by. Comparing visits costs no more than measuring them all once more."""
    readable = [(found.session, found) for found in plan.runnable if found.session]
    usable = [
        (replace(one, dwi=()) if "diffusion" in found.refused else one, found) for one, found in readable
    ]
    to_run = [session for session, found in usable if not found.current]
    return to_run + [session for session, _ in usable if plan.across or not to_run]


def _to_harmonize(
    plans: Sequence[SubjectPlan], request: ParticipantRequest, retrain: bool
) -> list[SubjectPlan]:
    """Everyone with a DWI, unless the model exists and shows that some are done."""
    if not retrain:
        with suppress(InputError):
            done = {plan.name for plan in plan_subjects(request).subjects if plan.settled}
            plans = [plan for plan in plans if plan.name not in done]
    return [
        replace(
            plan, sessions=[replace(s, current=False) for s in plan.runnable if s.session and s.session.dwi]
        )
        for plan in plans
    ]


def _count_sessions(run: RunSettings) -> int:
    folders = (run.bids_dir / f"sub-{label}" for label in select_subjects(run))
    return sum(len(list(folder.glob("ses-*"))) or 1 for folder in folders)


def _as_asked(stage: Stage, request: SlurmRequest, longest: int | None) -> Stage:
    """A job that asks for more time than its partition allows would wait for ever."""
    minutes = min(stage.size.minutes, longest or stage.size.minutes)
    return replace(
        stage, size=replace(stage.size, memory_gb=request.memory_gb or stage.size.memory_gb, minutes=minutes)
    )

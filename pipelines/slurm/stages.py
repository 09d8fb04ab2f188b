"""Which jobs a --slurm command stands for."""

import argparse
import io
from collections.abc import Sequence
from contextlib import redirect_stdout, suppress
from copy import copy
from dataclasses import replace

from smallvessel.algorithms.errors import InputError
from smallvessel.pipelines.dataset.images import select_subjects
from smallvessel.pipelines.options import group as group_options
from smallvessel.pipelines.options.participant import settings_from
from smallvessel.pipelines.participant.planning import SubjectPlan, plan_subjects
from smallvessel.pipelines.run_settings import RunSettings
from smallvessel.pipelines.slurm import commands as slurm
from smallvessel.pipelines.slurm import sizing
from smallvessel.pipelines.slurm.scripts import Stage


def plan_stages(run: RunSettings, args: argparse.Namespace) -> tuple[list[SubjectPlan], list[Stage]]:
    """The subjects of the participant level, if it was asked for, and the stages in their order.

    Whatever can be known to fail in a later stage is refused now.
    """
    first, later = args.analysis_level, set(args.slurm_then or ())
    levels, cores, settings = {first, *later}, args.nprocs or 1, settings_from(args)
    if "group" in levels:
        group_options.settings_from(args)
    # Where a model is being trained, --harmonization names the one to add to, and is not yet applied.
    before = _applying(args, None) if "harmonize" in levels else args
    plans = plan_subjects(run, before, settings) if first != "group" else []
    stages = _participants(plans, before) if first == "participant" else []
    if "harmonize" in levels:
        from smallvessel.interfaces.io.rish_model import FOLDER
        from smallvessel.pipelines.harmonize import level as harmonize

        with redirect_stdout(io.StringIO()):  # its plan is of no use here; its warnings and refusals are
            harmonize.run(replace(run, dry_run=True), args)
        scanned = [found.session for plan in plans for found in plan.runnable if found.session]
        scanned = [session for session in scanned if session.dwi]
        stages.append(Stage("harmonize", sizing.harmonize_size(scanned, settings, cores)))
        if "harmonize" in later:
            after = _applying(args, run.output_dir / FOLDER)
            again = _to_harmonize(plans, run, after)
            stages += [replace(stage, model=after.harmonization) for stage in _participants(again, after)]
    if "group" in levels:
        sessions = sum(len(plan.sessions) for plan in plans) or _count_sessions(run)
        stages.append(Stage("group", sizing.group_size(sessions, cores)))
    longest = slurm.max_minutes(args.slurm_partition)
    return plans if first == "participant" else [], [_as_asked(stage, args, longest) for stage in stages]


def _applying(args: argparse.Namespace, model: object) -> argparse.Namespace:
    changed = copy(args)
    changed.harmonization = model
    return changed


def _participants(plans: Sequence[SubjectPlan], args: argparse.Namespace) -> list[Stage]:
    work = {
        plan.status.subject: [found.session for found in plan.runnable if found.session and not found.current]
        for plan in plans
    }
    work = {subject: sessions for subject, sessions in work.items() if sessions}
    if not work:
        return []
    settings, cores = settings_from(args), args.nprocs or 1
    size = sizing.participant_size(list(work.values()), settings, cores, bool(args.harmonization))
    return [Stage("participant", size, tuple(work))]


def _to_harmonize(
    plans: Sequence[SubjectPlan], run: RunSettings, args: argparse.Namespace
) -> list[SubjectPlan]:
    """Everyone with a DWI, unless the model exists and shows that some are done."""
    if not args.retrain:
        with suppress(InputError):
            done = {plan.name for plan in plan_subjects(run, args, settings_from(args)) if plan.settled}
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


def _as_asked(stage: Stage, args: argparse.Namespace, longest: int | None) -> Stage:
    """A job that asks for more time than its partition allows would wait for ever."""
    minutes = min(stage.size.minutes, longest or stage.size.minutes)
    return replace(
        stage, size=replace(stage.size, memory_gb=args.mem or stage.size.memory_gb, minutes=minutes)
    )

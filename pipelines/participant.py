"""The participant level."""

import argparse
from collections.abc import Sequence
from dataclasses import replace

from smallvessel.algorithms.errors import InputError, MissingInputError
from smallvessel.pipelines.console import Console, print_plan, print_summary
from smallvessel.pipelines.locks import locked
from smallvessel.pipelines.options.participant import settings_from
from smallvessel.pipelines.output import LOG, begin_output
from smallvessel.pipelines.planning import SubjectPlan, plan_subjects
from smallvessel.pipelines.run_settings import RunSettings
from smallvessel.pipelines.status import SubjectStatus
from smallvessel.workflows.settings import ParticipantSettings

_SUBJECTS_PER_CORE = 6  # in one graph: Nipype's scheduler slows with the square of a graph's size
_MOST_THREADS = 8


def run(run: RunSettings, args: argparse.Namespace) -> int:
    settings = settings_from(args)
    plans = plan_subjects(run, args, settings)
    if run.dry_run:
        print_plan(plans)
        refused = [plan for plan in plans if any(session.error for session in plan.sessions)]
        return _exit_code(refused, len(plans))
    if run.reports_only and not any(plan.status.sessions for plan in plans):
        raise MissingInputError("it holds no results to report", "Run without --reports-only", run.output_dir)
    with locked(run, [plan.name for plan in plans]):
        log_file = begin_output(run)
        if pending := [plan for plan in plans if run.reports_only or not plan.current]:
            sessions = sum(not session.current for plan in pending for session in plan.sessions)
            spare = min(max(run.nprocs // max(sessions, 1), 1), _MOST_THREADS)
            _run_subjects(pending, run if args.omp_nthreads else replace(run, threads=spare), settings)
    print_summary(plans, run, log_file)
    return _exit_code([plan for plan in plans if not plan.passed], len(plans))


def _run_subjects(plans: Sequence[SubjectPlan], run: RunSettings, settings: ParticipantSettings) -> None:
    from smallvessel.pipelines.batch import run_batch

    for plan in plans:
        plan.status = SubjectStatus.load(run.output_dir, plan.status.subject)  # now that it is locked
        for found in plan.sessions:
            for note in found.session.notes if found.session else ():
                LOG.warning("%s: %s", found.folder.name, note)
    # Refusals first, so that they are heard of at once.
    plans = sorted(plans, key=lambda plan: not any(session.error for session in plan.sessions))
    size = _SUBJECTS_PER_CORE * run.nprocs
    if run.stop_on_first_crash and any(session.error for session in plans[0].sessions):
        plans = plans[:1]
    with Console(len(plans)) as console:
        for start in range(0, len(plans), size):
            run_batch(plans[start : start + size], run, settings, console)
            if run.stop_on_first_crash and any(plan.failures for plan in plans[start : start + size]):
                break


def _exit_code(failed: Sequence[SubjectPlan], total: int) -> int:
    """1 if some failed; if bad input stopped every subject, that input's own code."""
    if not failed:
        return 0
    if len(failed) < total or not all(plan.failures and plan.only_bad_input for plan in failed):
        return 1
    codes = {(found.error or InputError).exit_code for plan in failed for found in plan.sessions}
    partly_done = any(len(plan.failures) < len(plan.sessions) for plan in failed)
    return 1 if partly_done else min(codes)

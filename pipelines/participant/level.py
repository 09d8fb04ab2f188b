"""The participant level."""

import argparse
from collections.abc import Sequence
from dataclasses import replace

from smallvessel.pipelines.options.participant import settings_from
from smallvessel.pipelines.participant.console import Console, print_plan, print_summary
from smallvessel.pipelines.participant.planning import SubjectPlan, exit_code, plan_reports, plan_subjects
from smallvessel.pipelines.run_settings import RunSettings
from smallvessel.pipelines.state.latest_settings import record_latest
from smallvessel.pipelines.state.leftovers import clear_work, remove_partial_files
from smallvessel.pipelines.state.locks import locked
from smallvessel.pipelines.state.output import LOG, begin_output
from smallvessel.pipelines.state.status import SubjectStatus
from smallvessel.workflows.settings import ParticipantSettings

_SUBJECTS_PER_CORE = 6  # in one graph: Nipype's scheduler slows with the square of a graph's size
_MOST_THREADS = 8


def run(run: RunSettings, args: argparse.Namespace) -> int:
    settings = settings_from(args)
    plans = plan_reports(run) if run.reports_only else plan_subjects(run, args, settings)
    if run.dry_run:
        print_plan(plans)
        return exit_code([plan for plan in plans if plan.refused], len(plans))
    with locked(run, [plan.name for plan in plans]):
        log_file = begin_output(run)
        if not run.reports_only:
            record_latest(run.output_dir, settings, (s.site for plan in plans for s in plan.runnable))
        pending = []
        for plan in plans:
            plan.status = SubjectStatus.load(run.output_dir, plan.status.subject)  # now that it is locked
            if run.reports_only or not plan.settled:
                pending.append(plan)
            elif run.clean_work and not plan.refused:
                clear_work(run, plan.status.subject)
            if not run.reports_only:
                plan.enqueue()
        if pending:
            sessions = sum(not session.current for plan in pending for session in plan.runnable)
            spare = min(max(run.nprocs // max(sessions, 1), 1), _MOST_THREADS)
            remove_partial_files(run, [plan.name for plan in pending])
            _run_subjects(pending, run if args.omp_nthreads else replace(run, threads=spare), settings)
    print_summary(plans, run, log_file)
    return exit_code([plan for plan in plans if not plan.passed], len(plans))


def _run_subjects(plans: Sequence[SubjectPlan], run: RunSettings, settings: ParticipantSettings) -> None:
    if run.stop_on_first_crash and any(plan.refused for plan in plans):
        return
    from smallvessel.pipelines.participant.batch import run_batch

    for found in (session for plan in plans for session in plan.runnable):
        for note in found.session.notes if found.session else ():
            LOG.warning("%s: %s", found.folder.name, note)
    # Refusals first, so that they are heard of at once.
    plans = sorted(plans, key=lambda plan: not plan.refused)
    size = _SUBJECTS_PER_CORE * run.nprocs
    with Console(len(plans)) as console:
        for start in range(0, len(plans), size):
            run_batch(plans[start : start + size], run, settings, console)
            if run.stop_on_first_crash and any(plan.failures for plan in plans[start : start + size]):
                break

"""The participant level."""

from collections.abc import Sequence
from dataclasses import replace

from smallvessel.pipelines.participant.console import Console, print_summary
from smallvessel.pipelines.participant.dry_run import print_plan
from smallvessel.pipelines.participant.planning import plan_reports, plan_subjects
from smallvessel.pipelines.participant.plans import ParticipantPlan, SubjectPlan, exit_code
from smallvessel.pipelines.request import ParticipantRequest
from smallvessel.pipelines.review.participant import warn_of_lapsed_clicks
from smallvessel.pipelines.state.latest_settings import record_latest
from smallvessel.pipelines.state.leftovers import clear_work, remove_partial_files
from smallvessel.pipelines.state.locks import locked
from smallvessel.pipelines.state.output import LOG, begin_output
from smallvessel.pipelines.state.status import SubjectStatus

_SUBJECTS_PER_CORE = 6  # in one graph: Nipype's scheduler slows with the square of a graph's size
_MOST_THREADS = 8


def plan(request: ParticipantRequest) -> ParticipantPlan:
    return plan_reports(request) if request.run.reports_only else plan_subjects(request)


def run(whole: ParticipantPlan) -> int:
    run, plans = whole.request.run, whole.subjects
    if run.dry_run:
        print_plan(whole)
        return exit_code([plan for plan in plans if plan.refused], len(plans))
    with locked(run, [plan.name for plan in plans]):
        log_file = begin_output(run)
        if not run.reports_only:
            record_latest(run.output_dir, whole.request.settings, (s.site for p in plans for s in p.runnable))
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
            remove_partial_files(run, [plan.name for plan in pending])
            _run_subjects(pending, _sharing_cores(whole, pending))
    warn_of_lapsed_clicks(plans)
    print_summary(plans, run, log_file)
    return exit_code([plan for plan in plans if not plan.passed], len(plans))


def _sharing_cores(whole: ParticipantPlan, pending: Sequence[SubjectPlan]) -> ParticipantPlan:
    run = whole.request.run
    sessions = sum(not session.current for plan in pending for session in plan.runnable)
    threads = (
        run.threads if run.threads_chosen else min(max(run.nprocs // max(sessions, 1), 1), _MOST_THREADS)
    )
    return replace(whole, request=replace(whole.request, run=replace(run, threads=threads)))


def _run_subjects(plans: Sequence[SubjectPlan], whole: ParticipantPlan) -> None:
    run = whole.request.run
    if run.stop_on_first_crash and any(plan.refused for plan in plans):
        return
    from smallvessel.pipelines.participant.batch import run_batch

    for found in (session for plan in plans for session in plan.runnable):
        for note in found.session.notes if found.session else ():
            LOG.warning("%s: %s", found.folder.name, note)
        for path in found.derivatives or ():
            if ".nii" in path.name and not any(map(path.is_relative_to, run.derivatives)):
                LOG.warning(
                    "%s keeps %s from an earlier run, until --forget-derivatives.", found.folder.name, path
                )
    # Refusals first, so that they are heard of at once.
    plans = sorted(plans, key=lambda plan: not plan.refused)
    size = _SUBJECTS_PER_CORE * run.nprocs
    with Console(len(plans)) as console:
        for start in range(0, len(plans), size):
            run_batch(plans[start : start + size], whole, console)
            if run.stop_on_first_crash and any(plan.failures for plan in plans[start : start + size]):
                break

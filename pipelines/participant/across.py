"""Deciding whether the pipelines that compare a subject's visits have work to do."""

from collections.abc import Sequence

from smallvessel.algorithms.errors import InputError
from smallvessel.pipelines.participant.plans import SubjectPlan
from smallvessel.pipelines.request import ParticipantRequest
from smallvessel.pipelines.state.latest_settings import asked_options
from smallvessel.pipelines.state.published import of_subject
from smallvessel.pipelines.state.stamps import code_stamp, digest
from smallvessel.pipelines.state.status import DONE, SubjectStatus
from smallvessel.pipelines.state.visits import Calendar, parts_across, visits_digest, why_across_is_stale
from smallvessel.pipelines.state.why_stale import Wanted
from smallvessel.workflows.common.context import Visit
from smallvessel.workflows.registry import Pipeline, running


def plan_across(plan: SubjectPlan, request: ParticipantRequest, calendar: Calendar) -> None:
    pipelines = running(request.settings.pipelines, "subject")
    plan.compared = tuple(pipeline.name for pipeline in pipelines)
    visits = {*plan.status.sessions, *(found.key for found in plan.runnable)}
    for pipeline in pipelines:
        if len(visits) > 1 or pipeline.name in plan.status.across:
            try:
                reason = _why_due(plan, pipeline, request, calendar)
            except InputError as error:  # the run says so, as this subject's failure
                reason = str(error)
            plan.across |= {pipeline.name: reason} if reason else {}


def visits_now(
    status: SubjectStatus, pipeline: Pipeline, request: ParticipantRequest | None, calendar: Calendar
) -> tuple[Visit, ...]:
    """Visits that were measured with other settings than this run's are no match for the others."""
    return calendar.visits(pipeline, of_subject(status, _wanted(request) if request else Wanted()))


def across_request(
    status: SubjectStatus, pipeline: str, visits: Sequence[Visit], request: ParticipantRequest
) -> str:
    """A quick digest of all that a finished run of the pipeline stands on."""
    records = [
        (folder.session, name)
        for folder, name, _ in parts_across(status.output_dir, status.subject, pipeline)
    ]
    return digest([code_stamp(), request.settings, request.run.sloppy, visits_digest(visits), records])


def _wanted(request: ParticipantRequest) -> Wanted:
    run = request.run
    return Wanted(run.bids_dir, run.derivatives, asked_options(request.settings))


def _why_due(
    plan: SubjectPlan, pipeline: Pipeline, request: ParticipantRequest, calendar: Calendar
) -> str | None:
    if plan.removed or not all(found.current for found in plan.runnable):
        return "Its sessions come first."
    visits, last = visits_now(plan.status, pipeline, request, calendar), plan.status.across.get(pipeline.name)
    if not last:
        return "Its visits have not been compared." if visits else None
    if last.state != DONE:
        return last.reason or "Its last run did not end."
    if reason := why_across_is_stale(plan.status, pipeline.name, visits, _wanted(request)):
        return reason
    if last.request != across_request(plan.status, pipeline.name, visits, request):
        return "The options or the version differ from its last run's."
    return None

"""What --dry-run shows: a line for each session, with the reason for its work."""

from smallvessel.algorithms.errors import InputError
from smallvessel.pipelines.participant.plans import ParticipantPlan, SessionPlan, SubjectPlan
from smallvessel.pipelines.request import ParticipantRequest


def print_plan(whole: ParticipantPlan) -> None:
    for plan in whole.subjects:
        for found in plan.sessions:
            print(f"{found.folder.name}: {_verdict(found, plan, whole.request)}")
        for folder in plan.removed:
            print(f"{folder.name}: has left the dataset, so its results would be set aside")
        for name, reason in plan.across.items():
            print(f"{plan.name} ({name}): would run. {reason}")


def _verdict(found: SessionPlan, plan: SubjectPlan, request: ParticipantRequest) -> str:
    if found.error:
        return f"refused: {found.error}"
    if not found.session:
        return "would be reported again"
    refused = [f"Refused for {', '.join(found.refused)}: {found.refusal}"] if found.refused else []
    last = plan.status.sessions.get(found.key)
    reason = found.reason
    if not found.current and not reason:
        reason = _from_its_graph(found, request) if last else "It has not run yet."
    if not reason:
        return ". ".join(
            ["up to date" + "; only its report would be written" * (not found.current), *refused]
        )
    scans = ", ".join(scan.path.name for scan in found.session.scans)
    return " ".join([f"would run on {scans}.", reason, *found.session.notes, *refused])


def _from_its_graph(found: SessionPlan, request: ParticipantRequest) -> str:
    """Only the graph tells whether a new version, option or choice of scans touches the results."""
    from smallvessel.pipelines.participant.subject_run import session_graph
    from smallvessel.pipelines.state.provenance import reasons_to_run

    try:
        return next(reasons_to_run(*session_graph(found, request)), "")
    except InputError as error:
        return str(error)

"""Deciding, before any node runs, which sessions have work to do and which cannot be run."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

from smallvessel.algorithms.errors import InputError, MissingInputError, NothingSelectedError
from smallvessel.interfaces.io.stamps import quick_stamp
from smallvessel.interfaces.publishing.records import DamagedRecordError, Part, SessionFolder
from smallvessel.pipelines.dataset.images import SubjectFiles, find_images
from smallvessel.pipelines.dataset.inventory import take_inventory
from smallvessel.pipelines.dataset.sessions import build_session, check_derivatives, runnable_labels
from smallvessel.pipelines.participant.across import plan_across
from smallvessel.pipelines.participant.plans import ParticipantPlan, SessionPlan, SubjectPlan
from smallvessel.pipelines.request import ParticipantRequest
from smallvessel.pipelines.review.participant import plan_ratings
from smallvessel.pipelines.run_settings import RunSettings
from smallvessel.pipelines.state.latest_settings import asked_options
from smallvessel.pipelines.state.published import is_removed
from smallvessel.pipelines.state.remembered import recall, root_of, still_remembered
from smallvessel.pipelines.state.stamps import code_stamp, digest
from smallvessel.pipelines.state.status import DONE, SessionStatus, SubjectStatus
from smallvessel.pipelines.state.visits import Calendar
from smallvessel.pipelines.state.why_stale import Wanted, why_report_is_stale, why_stale, why_tables_are_stale
from smallvessel.workflows.registry import folders_read, running, with_dependents, with_required
from smallvessel.workflows.settings import ParticipantSettings


def plan_subjects(request: ParticipantRequest) -> ParticipantPlan:
    """Nothing is written, and nothing heavy is imported unless there is work to do."""
    run, settings = request.run, request.settings
    check_derivatives(run)
    plans = [plan for files in find_images(run) if (plan := _plan_subject(files, run, settings)).sessions]
    plan_ratings(plans, run)
    usable = {found.session.name: found for plan in plans for found in plan.runnable if found.session}
    if request.model:
        from smallvessel.pipelines.harmonize.sites import assign_sites

        for name, site in assign_sites(request, [s.session for s in usable.values() if s.session]).items():
            usable[name].site = site
    common, calendar = digest([code_stamp(), settings, run.sloppy]), Calendar(run.bids_dir)
    wanted = Wanted(run.bids_dir, run.derivatives, asked_options(settings))
    for plan in plans:
        for found in plan.runnable:
            try:
                _examine(found, plan.status.sessions.get(found.key), common, settings, wanted)
            except InputError as error:
                found.error = error
        plan_across(plan, request, calendar)
    if any(plan.has_work for plan in plans):
        for pipeline in (*running(settings.pipelines), *running(settings.pipelines, "subject")):
            pipeline.call("check_settings", settings)
    return ParticipantPlan(request, plans, calendar)


def plan_reports(request: ParticipantRequest) -> ParticipantPlan:
    """The finished sessions in the output folder. The scans and the settings have no part in it."""
    run = request.run
    logged = sorted(path.stem[4:] for path in run.log_dir.glob("sub-*.json"))
    plans = []
    for status in (SubjectStatus.load(run.output_dir, subject) for subject in run.subjects or logged):
        keys = [key for key, entry in status.sessions.items() if entry.state == DONE or entry.failed]
        folders = [SessionFolder(run.output_dir, status.subject, key or None) for key in keys]
        if folders:
            plans.append(SubjectPlan(status, [SessionPlan(at, error=missing_results(at)) for at in folders]))
        elif run.subjects and logged:
            cause = f"sub-{status.subject} has no results to report"
            raise NothingSelectedError(cause, "Run it without --reports-only", run.output_dir)
    if not plans:
        raise MissingInputError("it holds no results to report", "Run without --reports-only", run.output_dir)
    return ParticipantPlan(request, plans, Calendar(run.bids_dir))


def missing_results(folder: SessionFolder) -> InputError | None:
    """What stands in the way of reporting a session that once finished."""
    try:
        parts = folder.parts().values()
    except InputError as error:
        return error
    if parts and not any(map(folder.altered_files, parts)):
        return None
    return MissingInputError("some of its results are gone or changed", "Run this session again", folder.path)


def _plan_subject(files: SubjectFiles, run: RunSettings, settings: ParticipantSettings) -> SubjectPlan:
    status = SubjectStatus.load(run.output_dir, files.subject)
    published = {
        *status.sessions,
        *(path.name[4:] for path in run.output_dir.glob(f"sub-{files.subject}/ses-*/")),
    }
    folders = [SessionFolder(run.output_dir, files.subject, key) for key in sorted(published) if key]
    removed = [folder for folder in folders if is_removed(folder, run.bids_dir)]
    return SubjectPlan(status, list(_plan_sessions(files, status, run, settings)), removed)


def _plan_sessions(
    files: SubjectFiles, status: SubjectStatus, run: RunSettings, settings: ParticipantSettings
) -> Iterator[SessionPlan]:
    try:
        labels = runnable_labels(files, run, settings.pipelines)
    except InputError as error:
        lacks_scans = isinstance(error, MissingInputError)
        yield SessionPlan(
            SessionFolder(run.output_dir, files.subject), error=error, nothing_to_run=lacks_scans
        )
        return
    for label in labels:
        plan = SessionPlan(SessionFolder(run.output_dir, files.subject, label))
        try:
            _choose_scans(plan, files, status.sessions.get(plan.key), run, settings)
            plan.inventory = take_inventory(run.bids_dir, plan.folder, folders_read(settings.pipelines))
        except InputError as error:
            plan.error = error
        yield plan


def _choose_scans(
    plan: SessionPlan,
    files: SubjectFiles,
    last: SessionStatus | None,
    run: RunSettings,
    settings: ParticipantSettings,
) -> None:
    earlier = recall(last, _parts(plan.folder).values(), run)
    run = replace(
        run, remembered=tuple(sorted({root_of(path) for path in earlier if root_of(path).is_dir()}))
    )
    fieldmaps = settings.diffusion.preprocessing.correct_susceptibility
    build = partial(build_session, files, plan.folder.session, run, fieldmaps=fieldmaps)
    try:
        plan.session = build(settings.pipelines)
    except InputError as error:
        for pipeline in running(settings.pipelines):
            try:
                build(with_required([pipeline.name]))
            except InputError as own:
                plan.refused[pipeline.name] = own
        plan.refused = _with_dependents(plan.refused, settings)
        if not plan.refused or not (
            others := [name for name in settings.pipelines if name not in plan.refused]
        ):
            raise error
        plan.session = build(others)
    theirs = [*run.derivatives, *run.remembered]
    used = [path for path in plan.session.files if any(map(path.is_relative_to, theirs))]
    plan.derivatives = still_remembered(earlier, used)


def _examine(
    plan: SessionPlan, last: SessionStatus | None, common: str, settings: ParticipantSettings, wanted: Wanted
) -> None:
    session, parts = plan.session, _parts(plan.folder)
    assert session is not None
    stamps = [(path.name, quick_stamp(path)) for path in session.files]
    metadata = ascii([scan.metadata for scan in session.scans])
    plan.inputs_and_settings = digest(
        [common, stamps, metadata, session.notes, session.clicks, plan.inventory]
    )
    if not (last and last.request.startswith(plan.request(parts))):
        _check(plan, settings)
    if last and last.request:
        failed = {*last.failed, *plan.refused}
        tables = why_tables_are_stale(plan.folder, parts.values(), failed)
        asked = {pipeline.name for pipeline in running(settings.pipelines)} - failed
        own = [part for part in parts.values() if part.provenance.pipeline in asked]
        reasons = [*(why_stale(plan.folder, part, wanted) for part in own), *tables.values()]
        plan.reason = next(filter(None, [*reasons, why_report_is_stale(plan.folder)]), "")
        untouched = last.request.startswith(plan.request(parts))
        plan.current = untouched and not plan.reason
        if untouched:
            plan.edited_tables = [plan.folder.markers_file(harmonized) for harmonized in tables]


def _check(plan: SessionPlan, settings: ParticipantSettings) -> None:
    """Refuse the pipelines that headers show cannot run, or the session if none is left."""
    assert plan.session is not None
    able = [pipeline for pipeline in running(settings.pipelines) if plan.session.has_any(pipeline.needs)]
    for pipeline in able:
        try:
            if pipeline.name not in plan.refused:
                pipeline.call("check", plan.session)
        except InputError as error:
            plan.refused = _with_dependents(plan.refused | {pipeline.name: error}, settings)
    if plan.refusal and all(pipeline.implied or pipeline.name in plan.refused for pipeline in able):
        raise plan.refusal


def _with_dependents(refused: dict[str, InputError], settings: ParticipantSettings) -> dict[str, InputError]:
    asked = {pipeline.name for pipeline in running(settings.pipelines)}
    return {name: error for name, error in with_dependents(refused).items() if name in asked}


def _parts(folder: SessionFolder) -> dict[str, Part]:
    with suppress(DamagedRecordError):  # a run discards that record
        return folder.parts()
    return {}

"""Deciding, before any node runs, which sessions have work to do and which cannot be run."""

import argparse
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from smallvessel.algorithms.errors import InputError, MissingInputError, NothingSelectedError
from smallvessel.interfaces.publishing.records import DamagedRecordError, Inventory, Part, SessionFolder
from smallvessel.pipelines.dataset.images import SubjectFiles, find_images
from smallvessel.pipelines.dataset.inventory import datatypes_of, take_inventory
from smallvessel.pipelines.dataset.sessions import build_session, check_derivatives, runnable_labels
from smallvessel.pipelines.run_settings import RunSettings
from smallvessel.pipelines.state.stamps import code_stamp, digest, quick_stamp
from smallvessel.pipelines.state.status import DONE, FAILED, NO_SESSION, QUEUED, SessionStatus, SubjectStatus
from smallvessel.workflows.common.inputs import Session
from smallvessel.workflows.settings import ParticipantSettings


@dataclass
class SessionPlan:
    """A session is refused (`error`), found `current`, or else run."""

    folder: SessionFolder
    session: Session | None = None
    site: Any = None  # its part of a RISH model
    error: InputError | None = None
    current: bool = False
    inputs_and_settings: str = ""
    nothing_to_run: bool = False  # the error is only that the subject has no scan for these pipelines
    inventory: Inventory = field(default_factory=dict)

    @property
    def key(self) -> str:
        return self.folder.session or NO_SESSION

    def request(self, parts: dict[str, Part]) -> str:
        """That of the last finished run begins with it only if nothing has been touched since.

        The model comes last, since a harmonized run has also done all that a plain one would.
        """
        tables = {self.folder.markers_file(part.provenance.harmonized) for part in parts.values()}
        sizes = [_size(path) for table in sorted(tables) for path in (table, table.with_suffix(".json"))]
        return digest([self.inputs_and_settings, sorted(parts), sizes]) + (
            digest(self.site) if self.site else ""
        )


@dataclass
class SubjectPlan:
    status: SubjectStatus
    sessions: list[SessionPlan] = field(default_factory=list)
    only_bad_input: bool = True  # whether every failure so far was the input's fault

    @property
    def name(self) -> str:
        return f"sub-{self.status.subject}"

    @property
    def runnable(self) -> list[SessionPlan]:
        return [found for found in self.sessions if not found.error]

    @property
    def refused(self) -> bool:
        return any(found.error for found in self.sessions)

    @property
    def settled(self) -> bool:
        """Whether a run would change nothing: each session is current, or is refused as it was before."""
        return all(
            found.current or (found.error and self._entry(found) == self.status.sessions.get(found.key))
            for found in self.sessions
        )

    @property
    def failures(self) -> dict[str, str]:
        """The reason, by name, for each of this run's sessions that was refused or has failed."""
        reasons = {}
        for found in self.sessions:
            if found.error:
                reasons[found.folder.name] = str(found.error)
            elif (entry := self.status.sessions.get(found.key)) and entry.state == FAILED:
                reasons[found.folder.name] = entry.reason
        return reasons

    @property
    def passed(self) -> bool:
        entries = [self.status.sessions.get(found.key) for found in self.sessions]
        return not self.refused and all(entry and entry.state == DONE for entry in entries)

    def enqueue(self) -> None:
        """Record refusals, and take what is about to be made again out of the group level's reach."""
        entries = dict(self.status.sessions)
        if all(found.key != NO_SESSION for found in self.sessions) and NO_SESSION in entries:
            del entries[NO_SESSION]  # the subject was refused whole, or has gained sessions
        entries |= {found.key: entry for found in self.sessions if (entry := self._entry(found))}
        if entries != self.status.sessions:
            self.status.sessions = entries
            self.status.save()

    def _entry(self, found: SessionPlan) -> SessionStatus | None:
        last = self.status.sessions.get(found.key)
        if found.nothing_to_run and any(entry.state == DONE for entry in self.status.sessions.values()):
            return last  # its results of other pipelines still stand
        if found.error:
            return SessionStatus(FAILED, str(found.error))
        # The last request is kept, so that a run that is called off before its turn costs nothing.
        request = last.request if last else ""
        return SessionStatus(DONE if found.current and request else QUEUED, request=request)


def plan_subjects(
    run: RunSettings, args: argparse.Namespace, settings: ParticipantSettings
) -> list[SubjectPlan]:
    """Nothing is written, and nothing heavy is imported unless there is work to do."""
    check_derivatives(run)
    plans = [
        SubjectPlan(
            SubjectStatus.load(run.output_dir, files.subject), list(_plan_sessions(files, run, settings))
        )
        for files in find_images(run)
    ]
    plans = [plan for plan in plans if plan.sessions]
    usable = {found.session.name: found for plan in plans for found in plan.sessions if found.session}
    if args.harmonization:
        from smallvessel.pipelines.harmonize.sites import assign_sites

        for name, site in assign_sites(run, args, [s.session for s in usable.values() if s.session]).items():
            usable[name].site = site
    common = digest([code_stamp(), settings, run.sloppy])
    for plan in plans:
        for found in plan.runnable:
            try:
                _examine(found, plan, common, settings)
            except InputError as error:
                found.error = error
    if not all(found.current for plan in plans for found in plan.runnable):
        from smallvessel.workflows.session import check_settings

        check_settings(settings)
    return plans


def plan_reports(run: RunSettings) -> list[SubjectPlan]:
    """The finished sessions in the output folder. The scans and the settings have no part in it."""
    logged = sorted(path.stem[4:] for path in run.log_dir.glob("sub-*.json"))
    plans = []
    for status in (SubjectStatus.load(run.output_dir, subject) for subject in run.subjects or logged):
        keys = [key for key, entry in status.sessions.items() if entry.state == DONE]
        folders = [SessionFolder(run.output_dir, status.subject, key or None) for key in keys]
        if folders:
            plans.append(SubjectPlan(status, [SessionPlan(at, error=missing_results(at)) for at in folders]))
        elif run.subjects and logged:
            cause = f"sub-{status.subject} has no results to report"
            raise NothingSelectedError(cause, "Run it without --reports-only", run.output_dir)
    if not plans:
        raise MissingInputError("it holds no results to report", "Run without --reports-only", run.output_dir)
    return plans


def missing_results(folder: SessionFolder) -> InputError | None:
    """What stands in the way of reporting a session that once finished."""
    try:
        parts = folder.parts().values()
    except InputError as error:
        return error
    if parts and all(map(folder.is_intact, parts)):
        return None
    return MissingInputError("some of its results are gone or changed", "Run this session again", folder.path)


def exit_code(failed: Sequence[SubjectPlan], total: int) -> int:
    """1 if some failed; if bad input stopped every session, that input's own code."""
    if not failed:
        return 0
    whole = all(len(plan.failures) == len(plan.sessions) and plan.only_bad_input for plan in failed)
    if len(failed) < total or not whole:
        return 1
    return min((found.error or InputError).exit_code for plan in failed for found in plan.sessions)


def _plan_sessions(
    files: SubjectFiles, run: RunSettings, settings: ParticipantSettings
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
            plan.session = build_session(files, label, run, settings.pipelines)
            plan.inventory = take_inventory(run.bids_dir, plan.folder, datatypes_of(settings.pipelines))
        except InputError as error:
            plan.error = error
        yield plan


def _examine(plan: SessionPlan, subject: SubjectPlan, common: str, settings: ParticipantSettings) -> None:
    assert plan.session is not None
    stamps = [(path.name, quick_stamp(path)) for path in plan.session.files]
    metadata = ascii([scan.metadata for scan in plan.session.scans])
    plan.inputs_and_settings = digest([common, stamps, metadata, plan.session.notes, plan.inventory])
    last = subject.status.sessions.get(plan.key)
    try:
        parts = plan.folder.parts()
    except DamagedRecordError:
        parts = {}
    plan.current = bool(
        last
        and last.request.startswith(plan.request(parts))
        and all(map(plan.folder.is_intact, parts.values()))
        and _size(plan.folder.output_dir / f"{subject.name}.html")
    )
    if not plan.current:
        from smallvessel.workflows.session import check_session

        check_session(plan.session, settings)


def _size(path: Path) -> int:
    return path.stat().st_size if path.is_file() else 0

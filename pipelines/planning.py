"""Deciding, before any node runs, which sessions have work to do and which cannot be run."""

import argparse
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from smallvessel.algorithms.errors import InputError
from smallvessel.interfaces.records import SessionFolder
from smallvessel.pipelines.dataset import SubjectFiles, find_images
from smallvessel.pipelines.run_settings import RunSettings
from smallvessel.pipelines.sessions import build_session, runnable_labels
from smallvessel.pipelines.stamps import code_stamp, digest, quick_stamp
from smallvessel.pipelines.status import DONE, FAILED, NO_SESSION, SubjectStatus
from smallvessel.workflows.inputs import Session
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

    @property
    def key(self) -> str:
        return self.folder.session or NO_SESSION

    @property
    def request(self) -> str:
        """Equal to that of the last finished run only if nothing has been touched since."""
        return digest([self.inputs_and_settings, sorted(self.folder.parts())])


@dataclass
class SubjectPlan:
    status: SubjectStatus
    sessions: list[SessionPlan] = field(default_factory=list)
    only_bad_input: bool = True  # whether every failure so far was the input's fault

    @property
    def name(self) -> str:
        return f"sub-{self.status.subject}"

    @property
    def current(self) -> bool:
        return all(session.current for session in self.sessions)

    @property
    def failures(self) -> dict[str, str]:
        """The reason, by name, for each of this run's sessions that was refused or has failed."""
        entries = {
            found.folder.name: (found.error, self.status.sessions.get(found.key)) for found in self.sessions
        }
        return {
            name: str(error or (entry and entry.reason))
            for name, (error, entry) in entries.items()
            if error or (entry and entry.state == FAILED)
        }

    @property
    def passed(self) -> bool:
        entries = [self.status.sessions.get(found.key) for found in self.sessions]
        return not self.failures and all(entry and entry.state == DONE for entry in entries)


def plan_subjects(
    run: RunSettings, args: argparse.Namespace, settings: ParticipantSettings
) -> list[SubjectPlan]:
    """Nothing is written, and nothing heavy is imported unless there is work to do."""
    plans = [
        SubjectPlan(
            SubjectStatus.load(run.output_dir, files.subject), list(_plan_sessions(files, run, settings))
        )
        for files in find_images(run)
    ]
    plans = [plan for plan in plans if plan.sessions]
    usable = {found.session.name: found for plan in plans for found in plan.sessions if found.session}
    if getattr(args, "harmonization", None):
        from smallvessel.pipelines.harmonize_sites import assign_sites

        for name, site in assign_sites(run, args, [s.session for s in usable.values() if s.session]).items():
            usable[name].site = site
    common = digest([code_stamp(), settings, run.sloppy])
    for plan in plans:
        for found in plan.sessions:
            try:
                _examine(found, plan, common, run, settings)
            except InputError as error:
                found.error = error
    if not all(plan.current for plan in plans):
        from smallvessel.workflows.session import check_settings

        check_settings(settings)
    return plans


def _plan_sessions(
    files: SubjectFiles, run: RunSettings, settings: ParticipantSettings
) -> Iterator[SessionPlan]:
    try:
        labels = runnable_labels(files, run, settings.pipelines)
    except InputError as error:
        yield SessionPlan(SessionFolder(run.output_dir, files.subject), error=error)
        return
    for label in labels:
        plan = SessionPlan(SessionFolder(run.output_dir, files.subject, label))
        try:
            plan.session = build_session(files, label, run, settings.pipelines)
        except InputError as error:
            plan.error = error
        yield plan


def _examine(
    plan: SessionPlan, subject: SubjectPlan, common: str, run: RunSettings, settings: ParticipantSettings
) -> None:
    if plan.session is None:
        return
    stamps = [(path.name, quick_stamp(path)) for path in plan.session.files]
    metadata = [scan.metadata for scan in plan.session.scans]
    plan.inputs_and_settings = digest([common, stamps, metadata, plan.site, plan.session.notes])
    last, parts = subject.status.sessions.get(plan.key), plan.folder.parts().values()
    tables = [plan.folder.markers_file(part.provenance.harmonized) for part in parts]
    summaries = [run.output_dir / f"{subject.name}.html", *tables, *(t.with_suffix(".json") for t in tables)]
    plan.current = (
        last is not None
        and (last.state, last.request) == (DONE, plan.request)
        and all(map(plan.folder.is_intact, parts))
        and all(path.is_file() for path in summaries)
    )
    if not plan.current:
        from smallvessel.workflows.session import check_session

        check_session(plan.session, settings)

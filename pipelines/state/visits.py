"""A subject's visits in order of time, and whether the results that compare them are current."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from smallvessel.algorithms.errors import InputError
from smallvessel.interfaces.io.tables import require_file
from smallvessel.interfaces.publishing.records import Part, SessionFolder
from smallvessel.pipelines.dataset.inheritance import read_sidecars
from smallvessel.pipelines.state.published import MISSING, RUN_AGAIN, STALE, PublishedSession, unfinished
from smallvessel.pipelines.state.stamps import digest
from smallvessel.pipelines.state.status import DONE, SubjectStatus
from smallvessel.pipelines.state.why_stale import Wanted, why_stale
from smallvessel.workflows.common.context import Visit
from smallvessel.workflows.registry import PIPELINES, Pipeline

if TYPE_CHECKING:
    from smallvessel.interfaces.io.participants import Participants


class Calendar:
    """The dataset's tables are read once, and only if somebody has two visits."""

    def __init__(self, bids_dir: Path) -> None:
        self.bids_dir = bids_dir

    @cached_property
    def people(self) -> "Participants":
        from smallvessel.interfaces.io.participants import read_participants

        return read_participants(self.bids_dir, fetched_only=True)

    def visits(self, pipeline: Pipeline, sessions: Iterable[PublishedSession]) -> tuple[Visit, ...]:
        """Those with current results that `pipeline` builds on, or none if there are fewer than two."""
        sources = {*pipeline.requires, *pipeline.uses}
        usable = {one.folder.session: one for one in sessions if one.folder.session and one.results & sources}
        if len(usable) < 2:
            return ()
        from smallvessel.interfaces.group.sessions import clock_for

        subject = next(iter(usable.values())).folder.subject
        if (table := self.bids_dir / f"sub-{subject}/sub-{subject}_sessions.tsv").is_symlink():
            require_file(table)
        labels = [label for label in self.people.visit_order(subject, usable) if label]
        rows = [self.people.covariates(subject, label) for label in labels]
        return tuple(
            Visit(usable[label].folder, years, tuple(sorted(usable[label].results)))
            for label, years in zip(labels, map(clock_for(rows), rows), strict=True)
        )


def with_sidecars(visit: Visit, bids_dir: Path) -> Visit:
    parts = visit.folder.parts()

    def sidecar(part: str, suffix: str) -> dict[str, Any]:
        names = parts[part].provenance.inputs if part in parts else ()
        scans = [bids_dir / name for name in names if f"_{suffix}.nii" in name]
        return read_sidecars(scans[0], bids_dir) if scans and scans[0].parent.is_dir() else {}

    return replace(visit, flair_sidecar=sidecar("anatomy", "FLAIR"), dwi_sidecar=sidecar("dwi", "dwi"))


def visits_digest(visits: Sequence[Visit]) -> str:
    return digest([(visit.folder.session, visit.years, visit.results) for visit in visits])


def parts_across(output_dir: Path, subject: str, pipeline: str) -> Iterator[tuple[SessionFolder, str, Part]]:
    """What a pipeline that runs on the subject has published, in its folder and in those of its visits."""
    for folder in folders_across(output_dir, subject):
        parts = folder.parts().items()
        yield from ((folder, name, part) for name, part in parts if part.provenance.pipeline == pipeline)


def folders_across(output_dir: Path, subject: str) -> list[SessionFolder]:
    labels = sorted(path.name[4:] for path in output_dir.glob(f"sub-{subject}/ses-*/"))
    return [SessionFolder(output_dir, subject, label, across_visits=True) for label in (None, *labels)]


def why_across_is_stale(
    status: SubjectStatus, pipeline: str, visits: Sequence[Visit] | None, wanted: Wanted
) -> str | None:
    """`visits` is None where the dataset is not at hand to give them."""
    if visits is not None:
        wanted = replace(wanted, visits=visits_digest(visits))
    found = parts_across(status.output_dir, status.subject, pipeline)
    return next(filter(None, (why_stale(folder, part, wanted) for folder, _, part in found)), None)


def list_across(
    sessions: Sequence[PublishedSession], bids_dir: Path | None, live: Iterable[str] = ()
) -> dict[str, list[PublishedSession]]:
    """By pipeline that runs on a subject: an entry for each subject on whom it has run, or is due to.

    `sessions` is from `list_sessions`. An entry is `usable` only if it is done.
    """
    pipelines = [pipeline for pipeline in PIPELINES.values() if pipeline.runs_on == "subject"]
    subjects: dict[str, list[PublishedSession]] = {}
    for session in sessions:
        if session.folder.session:
            subjects.setdefault(session.folder.subject, []).append(session)
    if not pipelines or not subjects:
        return {pipeline.name: [] for pipeline in pipelines}
    output_dir, wanted = sessions[0].folder.output_dir, sessions[0].wanted
    held, calendar = set(live), Calendar(bids_dir) if bids_dir else None
    found: dict[str, list[PublishedSession]] = {pipeline.name: [] for pipeline in pipelines}
    for subject, own in subjects.items():
        for pipeline in pipelines:
            folder = SessionFolder(output_dir, subject, across_visits=True)
            try:
                entry = _judged(folder, pipeline, own, wanted, calendar, f"sub-{subject}" in held)
            except InputError as error:
                entry = PublishedSession(folder, STALE, str(error))
            found[pipeline.name] += [entry] if entry else []
    return found


def _judged(
    folder: SessionFolder,
    pipeline: Pipeline,
    sessions: Sequence[PublishedSession],
    wanted: Wanted,
    calendar: Calendar | None,
    live: bool,
) -> PublishedSession | None:
    status = SubjectStatus.load(folder.output_dir, folder.subject)
    entry = status.across.get(pipeline.name)
    if entry and entry.state != DONE:
        return unfinished(folder, entry, live)
    if not entry:
        due = pipeline.name in wanted.options and calendar and calendar.visits(pipeline, sessions)
        return PublishedSession(folder, MISSING, f"Its visits are not compared. {RUN_AGAIN}") if due else None
    visits = calendar.visits(pipeline, sessions) if calendar else None
    if reason := why_across_is_stale(status, pipeline.name, visits, wanted):
        return PublishedSession(folder, STALE, f"{reason} {RUN_AGAIN}")
    return PublishedSession(folder, DONE, usable=True, results=frozenset([pipeline.name]))

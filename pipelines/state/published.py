"""Which published results a later level may use, and why not the others."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from smallvessel.algorithms.errors import InputError
from smallvessel.interfaces.publishing.records import Part, SessionFolder, result_key
from smallvessel.pipelines.dataset.inventory import has_scans
from smallvessel.pipelines.state.latest_settings import LatestRuns
from smallvessel.pipelines.state.locks import held_by_a_run
from smallvessel.pipelines.state.status import DONE, FAILED, QUEUED, RUNNING, SessionStatus, SubjectStatus
from smallvessel.pipelines.state.why_stale import (
    Wanted,
    why_report_is_stale,
    why_scans_are_waiting,
    why_stale,
    why_tables_are_stale,
)
from smallvessel.workflows.registry import PIPELINES, with_dependents

STALE, MISSING, REMOVED = "stale", "missing", "removed"
RUN_AGAIN = "Run the participant level again."
Records = Mapping[SessionFolder, dict[str, Part]]


@dataclass(frozen=True)
class PublishedSession:
    """A session that is failed or stale may still be `usable` for some of its pipelines."""

    folder: SessionFolder
    state: str  # done, queued, running, failed, stale, missing or removed
    reason: str = ""
    unfinished: bool = False  # its last run has recorded no end
    usable: bool = False
    results: frozenset[str] = frozenset()  # the keys of those that are current
    unusable: Mapping[str, str] = field(default_factory=dict)  # why, by the keys of the others
    archived: bool = False  # its scans are not at hand, so they could not be checked
    wanted: Wanted = field(default_factory=Wanted)  # what `list_sessions` held it against


def list_sessions(
    output_dir: Path, bids_dir: Path | None = None, derivatives: tuple[Path, ...] = ()
) -> list[PublishedSession]:
    """Every session that has run, and, given `bids_dir`, every one there that has not.

    They are held against the settings and revisions of the latest run, of any subject. Call it before
    taking any lock.
    """
    logged = {path.stem for path in output_dir.glob("logs/sub-*.json")}
    in_dataset = _folders(bids_dir, "sub-") if bids_dir else set()
    ran = {name[4:] for name in logged} | _folders(output_dir, "sub-")
    subjects = sorted(ran | in_dataset)
    live = held_by_a_run(output_dir / "logs", logged)
    absent = set(subjects) - in_dataset if bids_dir else set()
    removed = _removed_subjects(bids_dir, ran, in_dataset) if bids_dir else set()
    latest = LatestRuns(output_dir, bids_dir, derivatives)

    def judge(subject: str) -> list[PublishedSession]:
        records, folder = _read_records(output_dir, subject), SessionFolder(output_dir, subject)
        wanted = latest.with_parts(part for parts in records.values() for part in parts.values())
        if subject in removed:
            reason = "It is in neither the dataset nor participants.tsv, so its results are not used."
            return [PublishedSession(folder, REMOVED, reason, wanted=wanted)]
        try:
            status = SubjectStatus.load(output_dir, subject)
            found = list(of_subject(status, wanted, f"sub-{subject}" in live, records))
        except InputError as error:
            found = [PublishedSession(folder, FAILED, str(error))]
        return [replace(session, archived=subject in absent, wanted=wanted) for session in found]

    # A biobank's records would not fit in memory, so each subject is judged as it is read. Only those
    # who came before a newer run's results are read again.
    judged = {subject: judge(subject) for subject in subjects}
    return [
        session
        for subject, found in judged.items()
        for session in (found if found[0].wanted == latest.wanted else judge(subject))
    ]


def _read_records(output_dir: Path, subject: str) -> Records:
    records = {}
    for label in (None, *_folders(output_dir / f"sub-{subject}", "ses-")):
        for folder in (SessionFolder(output_dir, subject, label, across) for across in (False, True)):
            with suppress(InputError):  # that session says so itself
                records[folder] = folder.parts()
    return records


def of_subject(
    status: SubjectStatus, wanted: Wanted, live: bool = False, records: Records | None = None
) -> Iterator[PublishedSession]:
    """`records` has those that the caller has already read."""
    name = f"sub-{status.subject}"
    labels = {*status.sessions, *_folders(status.output_dir / name, "ses-")}
    if wanted.bids_dir:
        visits = {
            label: wanted.bids_dir / name / f"ses-{label}"
            for label in _folders(wanted.bids_dir / name, "ses-")
        }
        patterns = ("anat/*_FLAIR.nii*", "anat/*_T1w.nii*", "dwi/*_dwi.nii*")
        labels |= {label for label, visit in visits.items() if any(any(visit.glob(one)) for one in patterns)}
    at_rest = all(
        entry.state in (DONE, FAILED) for entry in (*status.sessions.values(), *status.across.values())
    )
    for label in sorted(labels or {""}):
        folder, entry = (
            SessionFolder(status.output_dir, status.subject, label or None),
            status.sessions.get(label),
        )
        if wanted.bids_dir and is_removed(folder, wanted.bids_dir):
            yield PublishedSession(
                folder, REMOVED, "Its scans have left the dataset, so its results are not used."
            )
        elif entry and (entry.state in (QUEUED, RUNNING) or (entry.state == FAILED and not entry.failed)):
            yield unfinished(folder, entry, live)
        else:
            parts = records[folder] if records and folder in records else folder.parts()
            session = _judged(folder, parts.values(), entry, wanted)
            if session.state == DONE and entry and at_rest and (reason := why_report_is_stale(folder)):
                session = replace(session, state=STALE, reason=f"{reason} {RUN_AGAIN}")
            yield session


def is_removed(folder: SessionFolder, bids_dir: Path) -> bool:
    """Whether this visit has no scan left that we measure, while its subject is still in the dataset."""
    if not folder.session or has_scans(bids_dir, folder.name.replace("_", "/")):
        return False
    return _has_images(bids_dir, folder.subject)


def _has_images(bids_dir: Path, subject: str) -> bool:
    # Not **, which does not follow a linked folder.
    return any(any((bids_dir / f"sub-{subject}").glob(f"{'*/' * depth}*.nii*")) for depth in (1, 2))


def unfinished(folder: SessionFolder, entry: SessionStatus, live: bool) -> PublishedSession:
    if entry.state == FAILED or live:
        return PublishedSession(folder, entry.state, entry.reason, entry.state != FAILED)
    if entry.state == RUNNING:
        return PublishedSession(folder, FAILED, f"Its run was stopped or killed. {RUN_AGAIN}", True)
    return PublishedSession(folder, MISSING, f"Its last run has not come to it. {RUN_AGAIN}", True)


def _judged(
    folder: SessionFolder, parts: Collection[Part], entry: SessionStatus | None, wanted: Wanted
) -> PublishedSession:
    failed = entry.failed if entry else {}
    if not folder.markers_file().is_file():
        return PublishedSession(folder, MISSING, "It has no markers table. Run the participant level on it.")
    if not all(part.finished for part in parts):
        return PublishedSession(folder, FAILED, f"Its run was stopped or killed. {RUN_AGAIN}")
    tables = why_tables_are_stale(folder, parts, failed)
    if False in tables:
        return PublishedSession(folder, STALE, f"{tables[False]} {RUN_AGAIN}")
    stale = _stale_results(folder, [part for part in parts if part.provenance.key not in failed], wanted)
    if True in tables:
        stale |= {result_key(name, True): tables[True] for name, one in PIPELINES.items() if one.harmonizable}
    unusable = with_dependents(failed | {key: f"{reason} {RUN_AGAIN}" for key, reason in stale.items()})
    results = frozenset(part.provenance.key for part in parts).difference(unusable)
    if not unusable:
        return PublishedSession(folder, DONE, usable=True, results=results)
    usable = not parts or any(name in results for name, one in PIPELINES.items() if not one.implied)
    state, reason = FAILED if failed else STALE, next(iter(unusable.values()))
    return PublishedSession(
        folder, state, reason, False, usable, results if usable else frozenset(), unusable
    )


def _stale_results(folder: SessionFolder, parts: Collection[Part], wanted: Wanted) -> dict[str, str]:
    reasons = {part.provenance.key: reason for part in parts if (reason := why_stale(folder, part, wanted))}
    return reasons | why_scans_are_waiting(folder, parts, wanted)


def _folders(root: Path, prefix: str) -> set[str]:
    """Their labels."""
    return {path.name.removeprefix(prefix) for path in root.glob(f"{prefix}*") if path.is_dir()}


def _removed_subjects(bids_dir: Path, subjects: Iterable[str], in_dataset: set[str]) -> set[str]:
    """Those without scans who have left the study. The scans of those who are still listed are archived."""
    if not (absent := {subject for subject in subjects if not _has_images(bids_dir, subject)}):
        return set()
    from smallvessel.interfaces.io.participants import read_participants

    with suppress(InputError):  # the group level refuses such a table
        people = read_participants(bids_dir)
        people.match((subject, None) for subject in absent)
        # A spreadsheet may have dropped leading zeros, which is no withdrawal of consent.
        if listed := set(people.subjects):
            return {subject for subject in absent if not {subject, subject.lstrip("0")} & listed}
        if in_dataset:  # without a table, only a folder that is gone shows it
            return absent - in_dataset
    return set()

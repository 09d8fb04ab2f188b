"""Which published results a later level may use, and why not the others."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from smallvessel.algorithms.errors import InputError
from smallvessel.interfaces.publishing.records import Part, SessionFolder, result_key
from smallvessel.pipelines.state.latest_settings import read_latest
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


def list_sessions(
    output_dir: Path, bids_dir: Path | None = None, derivatives: tuple[Path, ...] = ()
) -> list[PublishedSession]:
    """Every session that has run, and, given `bids_dir`, every one there that has not.

    They are held against the settings and revisions of the latest run, of any subject. Call it before
    taking any lock.
    """
    logged = {path.stem for path in output_dir.glob("logs/sub-*.json")}
    in_dataset = _folders(bids_dir, "sub-") if bids_dir else set()
    subjects = sorted({name[4:] for name in logged} | _folders(output_dir, "sub-") | in_dataset)
    live = held_by_a_run(output_dir / "logs", logged)
    wanted = latest_wanted(output_dir, bids_dir, derivatives)
    absent = set(subjects) - in_dataset if bids_dir else set()
    removed = _unlisted(bids_dir, absent, bool(in_dataset)) if bids_dir and absent else set()
    sessions = []
    for subject in subjects:
        folder = SessionFolder(output_dir, subject)
        if subject in removed:
            reason = "It is in neither the dataset nor participants.tsv, so its results are not used."
            sessions.append(PublishedSession(folder, REMOVED, reason))
            continue
        try:
            found = list(
                of_subject(SubjectStatus.load(output_dir, subject), wanted, f"sub-{subject}" in live)
            )
        except InputError as error:
            found = [PublishedSession(folder, FAILED, str(error))]
        sessions += [replace(session, archived=subject in absent) for session in found]
    return sessions


def latest_wanted(output_dir: Path, bids_dir: Path | None, derivatives: tuple[Path, ...] = ()) -> Wanted:
    """Not the installed revisions: a finished study stays whole until a newer version has added to it."""
    latest: dict[str, tuple[float, str]] = {}
    revisions: dict[str, int] = {}
    for subject in _folders(output_dir, "sub-"):
        labels = [None, *_folders(output_dir / f"sub-{subject}", "ses-")]
        for label, across in ((label, across) for label in labels for across in (False, True)):
            with suppress(InputError):  # that session says so itself
                for part in SessionFolder(output_dir, subject, label, across).parts().values():
                    made = part.provenance
                    latest[made.key] = max(latest.get(made.key, (0.0, "")), (made.started, made.options))
                    revisions |= {step: max(n, revisions.get(step, 0)) for step, n in made.revisions.items()}
    options = {key: digest for key, (_, digest) in latest.items()} | read_latest(output_dir)
    return Wanted(bids_dir, derivatives, options, revisions)


def of_subject(status: SubjectStatus, wanted: Wanted, live: bool = False) -> Iterator[PublishedSession]:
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
            session = _judged(folder, entry, wanted)
            if session.state == DONE and entry and at_rest and (reason := why_report_is_stale(folder)):
                session = replace(session, state=STALE, reason=f"{reason} {RUN_AGAIN}")
            yield session


def is_removed(folder: SessionFolder, bids_dir: Path) -> bool:
    """Whether this visit has no scan left, while its subject is still in the dataset."""
    subject = bids_dir / f"sub-{folder.subject}"
    if not folder.session or not subject.is_dir() or not any(subject.glob("**/*.nii*")):
        return False
    return not any(subject.glob(f"ses-{folder.session}/*/*.nii*"))


def unfinished(folder: SessionFolder, entry: SessionStatus, live: bool) -> PublishedSession:
    if entry.state == FAILED or live:
        return PublishedSession(folder, entry.state, entry.reason, entry.state != FAILED)
    if entry.state == RUNNING:
        return PublishedSession(folder, FAILED, f"Its run was stopped or killed. {RUN_AGAIN}", True)
    return PublishedSession(folder, MISSING, f"Its last run has not come to it. {RUN_AGAIN}", True)


def _judged(folder: SessionFolder, entry: SessionStatus | None, wanted: Wanted) -> PublishedSession:
    parts, failed = list(folder.parts().values()), entry.failed if entry else {}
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


def _unlisted(bids_dir: Path, absent: set[str], others_remain: bool) -> set[str]:
    """Of the subjects without a folder, those who have left the study. The others' scans are archived."""
    from smallvessel.interfaces.io.participants import read_participants

    with suppress(InputError):  # the group level refuses such a table
        people = read_participants(bids_dir)
        people.match((subject, None) for subject in absent)
        # A spreadsheet may have dropped leading zeros, which is no withdrawal of consent.
        listed = set(people.subjects)
        if listed or others_remain:
            return {subject for subject in absent if not {subject, subject.lstrip("0")} & listed}
    return set()

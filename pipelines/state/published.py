"""Which published sessions a later level may use, and why not the others."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from smallvessel.algorithms.errors import InputError
from smallvessel.interfaces.publishing.records import Part, Provenance, SessionFolder
from smallvessel.pipelines.dataset.inventory import unseen_change
from smallvessel.pipelines.state.latest_settings import read_latest, settings_key
from smallvessel.pipelines.state.locks import held_by_a_run
from smallvessel.pipelines.state.stamps import has_changed
from smallvessel.pipelines.state.status import DONE, FAILED, QUEUED, RUNNING, SessionStatus, SubjectStatus

STALE, MISSING = "stale", "missing"
_RUN_AGAIN = "Run the participant level again."


@dataclass(frozen=True)
class PublishedSession:
    folder: SessionFolder
    state: str  # done, queued, running, failed, stale or missing; only a done session's files are current
    reason: str = ""
    unfinished: bool = False  # its last run has recorded no end


def list_sessions(output_dir: Path, bids_dir: Path | None = None) -> list[PublishedSession]:
    """Every session that has run, and, given `bids_dir`, every one there that has not.

    A session is stale if an input has changed, if it has gained a scan, or if the latest run, of any
    subject, used other settings. Call it before taking any lock.
    """
    logged = {path.stem for path in output_dir.glob("logs/sub-*.json")}
    names = logged | {
        path.name for root in (output_dir, bids_dir) if root for path in _folders(root, "sub-*")
    }
    live = held_by_a_run(output_dir / "logs", logged)
    found: list[tuple[PublishedSession, dict[str, Provenance]]] = []
    for name in sorted(names):
        try:
            found += list(_of_subject(output_dir, bids_dir, name.removeprefix("sub-"), name in live))
        except InputError as error:
            found.append((PublishedSession(SessionFolder(output_dir, name[4:]), FAILED, str(error)), {}))
    by_date = sorted((item for _, parts in found for item in parts.items()), key=lambda item: item[1].started)
    latest = {_key(provenance): provenance.options for _, provenance in by_date} | read_latest(output_dir)
    revisions = dict(sorted({pair for _, provenance in by_date for pair in provenance.revisions.items()}))
    sessions = []
    for session, parts in found:
        outdated = [name for name, made in parts.items() if made.options != latest[_key(made)]]
        outdated += [name for name, made in parts.items() if made.revisions.items() - revisions.items()]
        if session.state == DONE and outdated:
            origin = "other settings or an older version than the latest run's"
            reason = f"Its {outdated[0]} results come from {origin}. {_RUN_AGAIN}"
            session = replace(session, state=STALE, reason=reason)
        sessions.append(session)
    return sessions


def _key(made: Provenance) -> str:
    return settings_key(made.pipeline, made.harmonized)


def _folders(root: Path, pattern: str) -> list[Path]:
    return [path for path in root.glob(pattern) if path.is_dir()]


def _of_subject(
    output_dir: Path, bids_dir: Path | None, subject: str, live: bool
) -> Iterator[tuple[PublishedSession, dict[str, Provenance]]]:
    status = SubjectStatus.load(output_dir, subject)
    labels = {*status.sessions, *(path.name[4:] for path in _folders(output_dir / f"sub-{subject}", "ses-*"))}
    for visit in _folders(bids_dir / f"sub-{subject}", "ses-*") if bids_dir else ():
        if any(visit.glob("anat/*_FLAIR.nii*")) or any(visit.glob("dwi/*_dwi.nii*")):
            labels.add(visit.name[4:])
    for label in sorted(labels or {""}):
        folder = SessionFolder(output_dir, subject, label or None)
        parts = folder.parts()
        entry = status.sessions.get(label)
        state, reason = _state(folder, parts, entry, bids_dir, live)
        lean = {n: replace(part.provenance, nodes={}, inputs={}, inventory={}) for n, part in parts.items()}
        yield PublishedSession(folder, state, reason, bool(entry and entry.state in (QUEUED, RUNNING))), lean


def _state(
    folder: SessionFolder,
    parts: dict[str, Part],
    status: SessionStatus | None,
    bids_dir: Path | None,
    live: bool,
) -> tuple[str, str]:
    if status and status.state == RUNNING:
        return (RUNNING, "") if live else (FAILED, f"Its run was stopped or killed. {_RUN_AGAIN}")
    if status and status.state == QUEUED:
        return (QUEUED, "") if live else (MISSING, f"Its last run has not come to it. {_RUN_AGAIN}")
    if status and status.state != DONE:
        return status.state, status.reason
    if not folder.markers_file().is_file():
        return MISSING, "It has no markers table. Run the participant level on it."
    for name, part in parts.items():
        if not part.finished:
            return FAILED, f"Its run was stopped or killed. {_RUN_AGAIN}"
        if absent := [file for file in part.files if not folder.file(file).is_file()]:
            return STALE, f"{folder.file(absent[0]).name}, of its {name} results, is gone. {_RUN_AGAIN}"
        for source, stamp in _sources(part.provenance, folder, bids_dir).items():
            # A link to nothing is a scan that DataLad has dropped, and can fetch again.
            if not os.path.lexists(source) or (source.is_file() and has_changed(source, stamp)):
                return STALE, f"{source.name} has changed or gone since it was processed. {_RUN_AGAIN}"
    if bids_dir and (change := unseen_change(bids_dir, folder, [part.provenance for part in parts.values()])):
        return STALE, f"{change} {_RUN_AGAIN}"
    return DONE, ""


def _sources(made: Provenance, folder: SessionFolder, bids_dir: Path | None) -> dict[Path, dict[str, Any]]:
    """A part's inputs with their stamps, but for those whose whole folder is archived or not mounted."""
    sources = {Path(path): stamp for path, stamp in made.derived_inputs.items() if Path(path).parent.is_dir()}
    if bids_dir and (bids_dir / f"sub-{folder.subject}").is_dir():
        sources |= {bids_dir / path: stamp for path, stamp in made.inputs.items()}
    return sources

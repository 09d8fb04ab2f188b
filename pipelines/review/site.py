"""Writing review.html and its folder. A session's pictures are made again only when its results change."""

import shutil
import sys
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import pandas as pd

from smallvessel.algorithms.errors import InputError, MissingInputError
from smallvessel.algorithms.stats.marker_analyses import outliers
from smallvessel.algorithms.stats.study import Study
from smallvessel.interfaces.group.cohort import main_markers
from smallvessel.interfaces.io import ratings as ratings_file
from smallvessel.interfaces.io.files import atomic_path, write_json, write_text
from smallvessel.interfaces.io.participants import Participants, read_participants
from smallvessel.interfaces.io.ratings import RATED_PIPELINES, Rating
from smallvessel.interfaces.io.tables import read_json
from smallvessel.interfaces.publishing.marker_tables import gather
from smallvessel.interfaces.publishing.records import Part, SessionFolder
from smallvessel.interfaces.publishing.summary import PublishedFiles
from smallvessel.interfaces.review.results import mask_before_clicks, published_result
from smallvessel.pipelines.state.published import REMOVED, PublishedSession, list_sessions
from smallvessel.pipelines.state.stamps import digest
from smallvessel.pipelines.state.status import DONE
from smallvessel.reports.page import show
from smallvessel.reports.review.page import render_review
from smallvessel.reports.review.session import REVISION, session_files

PAGE, FOLDER = "review.html", "review"
_MADE = "made.json"  # written last: the stamp of a session's pictures, their sizes, and its results' digests
_SHOWN_MARKERS = {
    "wmh": {
        "wmh_volume_ml": "WMH, ml",
        "wmh_method_disagreement": "Methods' disagreement",
        "icv_ml": "ICV, ml",
        "flair_snr": "FLAIR's SNR",
    },
    "diffusion": {
        "psmd": "PSMD, mm²/s",
        "skeleton_fa": "Skeleton FA",
        "dwi_coverage": "Coverage",
        "dwi_motion_mean_mm": "Mean motion, mm",
        "dwi_outlier_slices_percent": "Outlier slices, %",
    },
    "connectome": {
        "streamline_count": "Streamlines",
        "network_density": "Density",
        "global_efficiency_fa": "Global efficiency (FA)",
    },
}
Entry = dict[str, Any]  # a session, as the page's scripts know it


def write_review(
    output_dir: Path, bids_dir: Path | None, ratings: Sequence[Rating], covariates: bool, nprocs: int
) -> list[str]:
    """Returns the reasons why some sessions with results have no pictures."""
    sessions = [one for one in list_sessions(output_dir, bids_dir) if one.state != REMOVED]
    people = read_participants(bids_dir) if bids_dir and covariates else Participants(Path())
    entries = list(_entries(sessions, nprocs))
    problems = [entry.pop("problem") for entry in entries if "problem" in entry]
    if not any(entry["results"] for entry in entries):
        cause = problems[0] if problems else "it holds no results to review"
        raise MissingInputError(cause, "Run the participant level first", output_dir)
    _add_outliers(entries)
    _add_visits_and_covariates(entries, [session.folder for session in sessions], people)
    write_page(output_dir, entries, ratings)
    wanted = {entry["name"] for entry in entries if entry["results"]}
    for made in (output_dir / FOLDER).glob(f"sub-*/{_MADE}"):
        if made.parent.name not in wanted:
            shutil.rmtree(made.parent)
    return problems


def write_page(output_dir: Path, entries: list[Entry], ratings: Sequence[Rating]) -> Path:
    study = {
        "id": _study_id(output_dir),
        "title": output_dir.name,
        "folder": FOLDER,
        "sessions": sorted(entries, key=lambda entry: (not entry["results"], -len(entry["doubts"]))),
        "ratings": [
            {column: "" if value is None else str(value) for column, value in rating.as_row().items()}
            for rating in ratings
        ],
        "pipelines": RATED_PIPELINES,
        "verdicts": ratings_file.VERDICTS,
        "columns": ratings_file.COLUMNS,
        "neededColumns": ratings_file.NEEDED_COLUMNS,
        "patterns": ratings_file.PATTERNS,
        "formatVersion": ratings_file.FORMAT_VERSION,
    }
    return write_text(output_dir / PAGE, render_review(study))


def _study_id(output_dir: Path) -> str:
    """What the browser keeps this study's work under. It moves with the folder, and outlives its deletion."""
    path = output_dir / FOLDER / "study.json"
    if not path.is_file():
        write_json(path, {"id": digest(output_dir.as_uri())})
    return str(read_json(path).get("id"))


def _entries(sessions: list[PublishedSession], nprocs: int) -> Iterator[Entry]:
    with ProcessPoolExecutor(nprocs, get_context("spawn")) as pool:
        entries = pool.map(_entry, sessions) if min(nprocs, len(sessions)) > 1 else map(_entry, sessions)
        for number, entry in enumerate(entries, 1):
            if entry.pop("drawn", False):
                print(f"[{number}/{len(sessions)}] {entry['name']} drawn", file=sys.stderr)
            yield entry


def _entry(session: PublishedSession) -> Entry:
    folder = session.folder
    entry: Entry = {
        "name": folder.name,
        "participant": f"sub-{folder.subject}",
        "session": f"ses-{folder.session}" if folder.session else "",
        "doubts": [_doubt(session.state, session.reason or f"The session is {session.state}.")]
        * (session.state != DONE),
        "stamp": "",
        "results": {},
        "markers": {},
        "headline": "",
        "values": {},
    }
    try:
        parts = {
            name: part
            for name, part in folder.parts().items()
            if not part.provenance.harmonized and not folder.altered_files(part)
        }
        pictures = _pictures(folder, parts) if parts.keys() & {"wmh", "tensor", "connectome"} else {}
    except InputError as error:
        problem = f"{folder.name}: {error}"
        return entry | {"doubts": [_doubt("unreadable", str(error))], "problem": problem}
    if not pictures:
        return entry
    findings = gather(parts.values())
    values = findings.markers
    entry["doubts"] += [_doubt(code, reason) for code, reason in findings.flags.items()]
    entry["markers"] = {
        pipeline: [[label, show(values[name])] for name, label in labels.items() if name in values]
        for pipeline, labels in _SHOWN_MARKERS.items()
    }
    entry["headline"] = f"{values['wmh_volume_ml']:.1f} ml" if "wmh_volume_ml" in values else ""
    return entry | pictures | {"values": values}


def _pictures(folder: SessionFolder, parts: dict[str, Part]) -> Entry:
    target = folder.output_dir / FOLDER / folder.name
    made_from = {name: [part.provenance.nodes, part.files, part.findings] for name, part in parts.items()}
    stamp = digest([REVISION, folder.name, made_from])
    made = _read_made(target)
    drawn = made.get("stamp") != stamp
    if drawn:
        results = {name: published_result(folder, parts, name) for name in RATED_PIPELINES}
        findings = gather(parts.values())
        published = PublishedFiles(folder, findings.markers, findings.details)
        files = session_files(stamp, published, mask_before_clicks(folder) if results["wmh"] else None)
        shutil.rmtree(target, ignore_errors=True)
        for name, content in files.items():
            with atomic_path(target / name) as partial:
                partial.write_bytes(content)
        started = max(part.provenance.started for part in parts.values())
        described = {
            pipeline: {
                "token": result.token,
                "false_lesions": " ".join(result.false_lesions),
                "infarcts": " ".join(result.infarcts),
                "time": time.strftime("%Y%m%dT%H%M%SZ", time.gmtime(started)),
            }
            for pipeline, result in results.items()
            if result
        }
        made = {"stamp": stamp, "sizes": {name: len(files[name]) for name in files}, "results": described}
        write_json(target / _MADE, made)
    return {"stamp": stamp, "results": made["results"], "drawn": drawn}


def _read_made(target: Path) -> dict[str, Any]:
    """Nothing unless all the files are there."""
    try:
        made = read_json(target / _MADE)
        return made if all((target / n).stat().st_size == size for n, size in made["sizes"].items()) else {}
    except (InputError, OSError, KeyError):
        return {}


def _doubt(code: str, reason: str) -> dict[str, str]:
    return {"code": code, "reason": reason}


def _add_outliers(entries: list[Entry]) -> None:
    """Against the whole cohort, so that the order gives no group away."""
    table = pd.DataFrame([entry.pop("values") for entry in entries])
    markers = [*main_markers(list(table)), *table.columns.intersection(["icv_ml", "dwi_motion_mean_mm"])]
    markers = [name for name in markers if table[name].notna().any()]
    for entry, far in zip(entries, outliers(table, markers, Study(None, None, None)), strict=True):
        if far:
            entry["doubts"].append(_doubt("outlier", f"Far from the cohort in {far.replace(',', ', ')}."))


def _add_visits_and_covariates(
    entries: list[Entry], folders: list[SessionFolder], people: Participants
) -> None:
    with_flair: dict[str, dict[str | None, str]] = {}
    for entry, folder in zip(entries, folders, strict=True):
        if "wmh" in entry["results"]:
            with_flair.setdefault(folder.subject, {})[folder.session] = folder.name
    for entry, folder in zip(entries, folders, strict=True):
        visits = with_flair.get(folder.subject, {})
        order = people.visit_order(folder.subject, visits)
        entry["visits"] = [visits[label] for label in order if label != folder.session]
        values = people.covariates(folder.subject, folder.session)
        entry["covariates"] = [
            [name, f"{value:.10g}" if isinstance(value, float) else value]
            for name, value in values.items()
            if value is not None
        ]

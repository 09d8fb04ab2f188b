"""Finding each session's scans with pybids."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from bids import BIDSLayout, BIDSLayoutIndexer
from bids.layout import Config, Query

from smallvessel.algorithms.errors import DatasetError, InputError, NothingSelectedError, UsageError
from smallvessel.interfaces.tables import read_json
from smallvessel.pipelines.run_settings import RunSettings

_QUERIES: dict[str, dict[str, Any]] = {
    "t1w": {"datatype": "anat", "suffix": "T1w"},
    "flair": {"datatype": "anat", "suffix": "FLAIR"},
    "dwi": {"datatype": "dwi", "suffix": "dwi"},
    "fmap": {"datatype": "fmap", "suffix": "epi"},
}
_IMAGES = [".nii", ".nii.gz"]
_SUBJECTS_IN_AN_INDEX = 250


@dataclass
class SubjectFiles:
    """The images of one subject, by session label (None where there is none) and kind."""

    subject: str
    sessions: dict[str | None, dict[str, list[Path]]] = field(default_factory=dict)


def find_images(run: RunSettings) -> list[SubjectFiles]:
    """The selected subjects, with all their sessions. Only their own folders are indexed."""
    if run.validate:
        _check_description(run.bids_dir)
    subjects = select_subjects(run)
    queries = _filtered_queries(run.filter_file)
    found = {subject: SubjectFiles(subject) for subject in subjects}
    size = len(subjects) if run.database_dir else _SUBJECTS_IN_AN_INDEX
    for start in range(0, len(subjects), size):
        layout = _index(run, subjects[start : start + size])
        for kind, query in queries.items():
            for path in map(Path, layout.get(return_type="filename", invalid_filters="allow", **query)):
                subject, visit = path.relative_to(layout.root).parts[:2]
                if subject[4:] in found and "_part-phase" not in path.name:
                    label = visit[4:] if visit.startswith("ses-") else None
                    found[subject[4:]].sessions.setdefault(label, defaultdict(list))[kind].append(path)
    known = {label for files in found.values() for label in files.sessions}
    if absent := [label for label in run.sessions if label not in known]:
        remedy = f"Choose from: {_some(sorted(filter(None, known))) or 'there are no sessions'}"
        raise NothingSelectedError(f"no selected subject has scans in ses-{absent[0]}", remedy, run.bids_dir)
    if run.filter_file and not known:
        raise NothingSelectedError("these filters match no scan", "Loosen them", run.filter_file)
    return list(found.values())


def select_subjects(run: RunSettings) -> list[str]:
    """Labels of the subjects to run, from the folders' names alone."""
    absent = [label for label in run.subjects if not (run.bids_dir / f"sub-{label}").is_dir()]
    if run.subjects and not absent:
        return sorted(run.subjects)
    present = sorted(path.name[4:] for path in run.bids_dir.glob("sub-*") if path.is_dir())
    if not present:
        raise NothingSelectedError("there is no sub-* folder", "Give the top of a BIDS dataset", run.bids_dir)
    if absent:
        cause = f"there is no {_some([f'sub-{label}' for label in absent])}"
        raise NothingSelectedError(cause, f"Choose --participant-label from: {_some(present)}", run.bids_dir)
    return present


def _some(labels: Sequence[str]) -> str:
    return ", ".join(labels[:10]) + (f" and {len(labels) - 10} more" if len(labels) > 10 else "")


def _check_description(bids_dir: Path) -> None:
    path = bids_dir / "dataset_description.json"
    remedy = 'Write it with "Name" and "BIDSVersion", or pass --skip-bids-validation'
    try:
        content = read_json(path)
    except InputError as error:
        raise DatasetError(f"a BIDS dataset needs this file, and {error.cause}", remedy, path) from None
    if absent := [key for key in ("Name", "BIDSVersion") if key not in content]:
        raise DatasetError(f"it lacks {absent[0]}", remedy, path)


def _index(run: RunSettings, subjects: Sequence[str]) -> BIDSLayout:
    """A saved index covers every subject, since later runs will choose others."""
    wanted = "[^/]+" if run.database_dir else "|".join(map(re.escape, subjects))
    ignore = [re.compile(rf"^/(?!sub-({wanted})(/|$))."), re.compile(r"/\.")]
    # Sidecars are read later, for one session at a time, so that a bad one fails only its subject.
    indexer = BIDSLayoutIndexer(validate=False, ignore=ignore, index_metadata=False)
    layout = BIDSLayout(run.bids_dir, validate=False, indexer=indexer, database_path=run.database_dir)
    if Path(layout.root).resolve() != run.bids_dir:
        cause = f"this index is of {layout.root}"
        raise UsageError(cause, "Choose another --bids-database-dir", run.database_dir)
    return layout


def _filtered_queries(path: Path | None) -> dict[str, dict[str, Any]]:
    """As in fMRIPrep, null asks that an entity be absent, and "*" that it be present."""
    queries = {kind: {**query, "extension": _IMAGES} for kind, query in _QUERIES.items()}
    if path is None:
        return queries
    entities = {name: name for name in Config.load("bids").entities}
    entities |= {"sub": "subject", "ses": "session", "acq": "acquisition", "ce": "ceagent"}
    entities |= {"rec": "reconstruction", "dir": "direction"}
    for key, filters in read_json(path).items():
        if key.lower() in ("bold", "sbref", "t2w", "roi", "pet", "asl"):  # a file shared with fMRIPrep
            continue
        if key.lower() not in queries or not isinstance(filters, dict):
            remedy = f'Write it as {{"flair": {{"acquisition": "3d"}}}}, with keys from {", ".join(queries)}'
            raise UsageError(f"{key!r} is not a kind of scan with its entities", remedy, path)
        for entity, value in filters.items():
            if entity.lower() not in entities:
                raise UsageError(
                    f"{entity!r} is not a BIDS entity", "Use one such as acquisition or run", path
                )
            queries[key.lower()][entities[entity.lower()]] = _query_value(value)
    return queries


def _query_value(value: Any) -> Any:
    if isinstance(value, list):
        return [_query_value(item) for item in value]
    return Query.NONE if value is None else Query.ANY if value == "*" else str(value)

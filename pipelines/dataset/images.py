"""Finding each session's scans, from the folders themselves or from a saved pybids index."""

import os
import re
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from bids import BIDSLayout, BIDSLayoutIndexer

from smallvessel.algorithms.errors import DatasetError, InputError, NothingSelectedError, UsageError
from smallvessel.interfaces.io.messages import some
from smallvessel.interfaces.io.tables import read_json
from smallvessel.pipelines.dataset.filters import passes, read_filters
from smallvessel.pipelines.dataset.inheritance import listing
from smallvessel.pipelines.dataset.inventory import KINDS, place_of, plain_name
from smallvessel.pipelines.run_settings import RunSettings
from smallvessel.pipelines.state.output import LOG

_DATABASE = "layout_index.sqlite"
_DATATYPES = ("anat", "dwi", "fmap")


@dataclass
class SubjectFiles:
    """The images of one subject, by session label (None where there is none) and kind."""

    subject: str
    sessions: dict[str | None, dict[str, list[Path]]] = field(default_factory=dict)


def find_images(run: RunSettings) -> list[SubjectFiles]:
    """The selected subjects, with all their sessions. Only their own folders are listed."""
    if run.validate:
        _check_description(run.bids_dir)
    found = {subject: SubjectFiles(subject) for subject in select_subjects(run)}
    filters = read_filters(run.filter_file, list(dict.fromkeys(KINDS.values())))
    for name in sorted(_image_names(run, list(found))):
        if not (place := place_of(name)):
            continue
        subject, label, kind = place
        if subject in found and passes(plain_name(name), filters.get(kind)):
            found[subject].sessions.setdefault(label, {}).setdefault(kind, []).append(run.bids_dir / name)
    known = {label for files in found.values() for label in files.sessions}
    absent = [label for label in run.sessions if label not in known]
    if absent and len(found) == 1 and len(absent) < len(run.sessions):  # as in a job array
        LOG.warning("sub-%s has no scans in ses-%s.", *found, absent[0])
    elif absent:
        remedy = f"Choose from: {some(sorted(filter(None, known))) or 'there are no sessions'}"
        raise NothingSelectedError(f"no selected subject has scans in ses-{absent[0]}", remedy, run.bids_dir)
    if run.filter_file and not known:
        raise NothingSelectedError("these filters match no scan", "Loosen them", run.filter_file)
    return list(found.values())


def select_subjects(run: RunSettings) -> list[str]:
    """Labels of the subjects to run, from the folders' names alone."""
    absent = [label for label in run.subjects if not (run.bids_dir / f"sub-{label}").is_dir()]
    if run.subjects and not absent:
        return sorted(run.subjects)
    present = sorted(path.name[4:] for path in run.bids_dir.glob("sub-*") if not path.is_file())
    if not present:
        raise NothingSelectedError("there is no sub-* folder", "Give the top of a BIDS dataset", run.bids_dir)
    if absent:
        cause = f"there is no {some([f'sub-{label}' for label in absent])}"
        raise NothingSelectedError(cause, f"Choose --participant-label from: {some(present)}", run.bids_dir)
    return present


def _check_description(bids_dir: Path) -> None:
    path = bids_dir / "dataset_description.json"
    remedy = 'Write it with "Name" and "BIDSVersion", or pass --skip-bids-validation'
    try:
        content = read_json(path)
    except InputError as error:
        raise DatasetError(f"a BIDS dataset needs this file, and {error.cause}", remedy, path) from None
    if absent := [key for key in ("Name", "BIDSVersion") if key not in content]:
        raise DatasetError(f"it lacks {absent[0]}", remedy, path)


def _image_names(run: RunSettings, subjects: list[str]) -> Iterator[str]:
    """Paths from the dataset's top. A saved index speaks only for subjects that have not changed since."""
    if run.database_dir and (saved := _saved_index(run, run.database_dir)):
        made = (run.database_dir / _DATABASE).stat().st_mtime
        changed = {label for label in subjects if _last_change(run.bids_dir / f"sub-{label}") >= made}
        unchanged = {f"sub-{label}" for label in subjects if label not in changed}
        yield from (name for name in _images(saved, Path(saved.root)) if name.partition("/")[0] in unchanged)
        subjects = sorted(changed)
    for label in subjects:
        yield from _listed_names(run.bids_dir, f"sub-{label}")


def _listed_names(bids_dir: Path, subject: str) -> Iterator[str]:
    """pybids takes milliseconds a file to index what a few listings give."""
    if not (bids_dir / subject).is_dir():
        return
    visits = [f"{subject}/{name}" for name in os.listdir(bids_dir / subject) if name.startswith("ses-")]
    for place in (f"{visit}/{datatype}" for visit in (subject, *visits) for datatype in _DATATYPES):
        yield from (f"{place}/{name}" for name in listing(bids_dir / place))


def _images(layout: BIDSLayout, top: Path) -> list[str]:
    paths = layout.get(return_type="filename", extension=[".nii", ".nii.gz"], invalid_filters="allow")
    return [Path(path).relative_to(top).as_posix() for path in paths if Path(path).is_relative_to(top)]


def _index(root: Path, database: Path) -> BIDSLayout:
    ignore = [re.compile(r"/\."), re.compile(r"^/(?!sub-[^/]+(/|$)).")]
    # Sidecars are read later, for one session at a time, so that a bad one fails only its subject.
    indexer = BIDSLayoutIndexer(validate=False, ignore=ignore, index_metadata=False)
    return BIDSLayout(root, validate=False, config="bids", indexer=indexer, database_path=database)


def _saved_index(run: RunSettings, folder: Path) -> BIDSLayout | None:
    """One that is absent is made, of every subject, and appears whole, since other runs may be looking."""
    if not (folder / _DATABASE).is_file():
        if run.dry_run:
            return None
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            began = os.stat(scratch).st_mtime
            _index(run.bids_dir, Path(scratch)).session.close()
            os.utime(Path(scratch, _DATABASE), (began, began))
            os.replace(Path(scratch, _DATABASE), folder / _DATABASE)
    remedy = "Choose another --bids-database-dir, or delete this one"
    try:
        layout = BIDSLayout(run.bids_dir, validate=False, database_path=folder)
    except Exception as error:  # SQLite's, SQLAlchemy's and pybids' own
        raise UsageError(
            f"pybids cannot use this index ({str(error).splitlines()[0]})", remedy, folder
        ) from None
    if Path(layout.root).resolve() != run.bids_dir:
        raise UsageError(f"this index is of {layout.root}", remedy, folder)
    return layout


def _last_change(subject: Path) -> float:
    """When a file was last added, removed or renamed in it."""
    return max((os.stat(folder).st_mtime for folder, _, _ in os.walk(subject)), default=0)

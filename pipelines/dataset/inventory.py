"""What the dataset holds for a session, used or not, so that a later level can tell when that has grown."""

import re
from collections.abc import Collection, Iterator
from pathlib import Path

from smallvessel.algorithms.errors import InputError, MissingInputError
from smallvessel.interfaces.publishing.records import Inventory, Provenance, SessionFolder
from smallvessel.pipelines.dataset.inheritance import gradient_files, listing, read_sidecars
from smallvessel.pipelines.state.stamps import digest
from smallvessel.workflows.common.inputs import (
    ACQUISITION_KEYS,
    ASSIGNMENT_KEYS,
    FIELDMAP_KEYS,
    GRADIENT_ECHO_SUFFIXES,
)
from smallvessel.workflows.registry import folders_read

KINDS = {"anat/T1w": "t1w", "anat/FLAIR": "flair", "dwi/dwi": "dwi", "fmap/epi": "fmap"}
KINDS |= {f"fmap/{suffix}": "fmap" for suffix in GRADIENT_ECHO_SUFFIXES}
# pybids looks for a file's datatype and session in its whole path, the dataset's own place included.
_PLACE = re.compile(r"sub-([^/]+)/(?:ses-([^/]+)/)?([a-z]+)/sub-[^/]+_(\w+)\.nii(?:\.gz)?")
_NOT_MAGNITUDE = re.compile(r"_part-(phase|real|imag)_")
_REGRIDDED = re.compile(r"(?:(?<=_FLAIR)|(?<=_T1w))_(Tilt|Eq|Tilt_Eq)_1(?=\.nii)")
_NOT_FETCHED, _UNREADABLE = "not fetched", "unreadable"


def plain_name(name: str) -> str:
    """Without the ending that dcm2niix gives a FLAIR or T1w whose uneven or tilted slices it regridded."""
    return _REGRIDDED.sub("", name)


def place_of(name: str) -> tuple[str, str | None, str] | None:
    """Subject, session and kind of a path from the dataset's top; None if no pipeline reads such a file."""
    if not (place := _PLACE.fullmatch(plain_name(name))) or _NOT_MAGNITUDE.search(name):
        return None
    subject, label, datatype, suffix = place.groups()
    kind = "lesion" if datatype == "anat" and "_label-lesion_" in name else KINDS.get(f"{datatype}/{suffix}")
    return (subject, label, kind) if kind else None


def has_scans(bids_dir: Path, visit: str) -> bool:
    """Whether a folder such as sub-01/ses-1 holds a T1w, a FLAIR or a DWI."""
    places = (place_of(name) for kind in ("anat", "dwi") for name in _scans(bids_dir, f"{visit}/{kind}"))
    return any(place and place[2] != "lesion" for place in places)


def take_inventory(bids_dir: Path, folder: SessionFolder, datatypes: Collection[str]) -> Inventory:
    """It ignores filters and the choice among scans, which a later level cannot repeat."""
    own = folder.name.replace("_", "/")
    names = {datatype: list(_scans(bids_dir, f"{own}/{datatype}")) for datatype in datatypes}
    if names.get("anat") == [] and folder.session:  # it may borrow another visit's T1w
        subject = bids_dir / f"sub-{folder.subject}"
        places = [at.relative_to(bids_dir).as_posix() for at in (subject, *sorted(subject.glob("ses-*")))]
        names["anat"] = [
            name for at in places for name in _scans(bids_dir, f"{at}/anat") if "_T1w.nii" in plain_name(name)
        ]
    return {
        datatype: {name: "" if datatype == "anat" else _inherits(bids_dir, name) for name in found}
        for datatype, found in names.items()
    }


def unseen_change(bids_dir: Path, folder: SessionFolder, made: Collection[Provenance]) -> str | None:
    """What is in the dataset that one of these parts' runs did not see, if anything."""
    now = take_inventory(bids_dir, folder, {name for part in made for name in _watched(part)})
    used = {name for part in made for name in part.inputs}
    for part in made:
        for datatype in _watched(part):
            seen = part.inventory.get(datatype)
            for name, inherits in now[datatype].items():
                path = bids_dir / name
                if seen is None:  # an earlier release's record: only the date can tell
                    if name not in used and _came_later(path, part, bids_dir):
                        return f"{path.name} is newer than its results."
                elif name not in seen:
                    return f"{path.name} was added after it was processed."
                elif inherits not in (seen[name], _NOT_FETCHED):
                    return f"The sidecar or gradient files of {path.name} have changed."
    return None


def _watched(part: Provenance) -> Collection[str]:
    return part.inventory or folders_read([part.pipeline])


def _came_later(path: Path, part: Provenance, bids_dir: Path) -> bool:
    """A scan that is moved in keeps its mtime. Its ctime tells, unless the whole dataset was copied."""
    inputs = (bids_dir / name for name in part.inputs)
    copied = any(file.exists() and file.lstat().st_ctime > part.started for file in inputs)
    return (path.lstat().st_mtime if copied else path.lstat().st_ctime) > part.started


def _scans(bids_dir: Path, place: str) -> Iterator[str]:
    return filter(place_of, (f"{place}/{name}" for name in sorted(listing(bids_dir / place))))


def _inherits(bids_dir: Path, name: str) -> str:
    """A digest of the sidecar values that steer results, and of which gradient files apply."""
    image = bids_dir / name
    try:
        metadata = read_sidecars(image, bids_dir)
    except InputError as error:
        return _NOT_FETCHED if isinstance(error, MissingInputError) else _UNREADABLE
    values = [metadata.get(key) for key in (*ACQUISITION_KEYS, *ASSIGNMENT_KEYS)]
    if image.name.partition(".")[0].endswith(GRADIENT_ECHO_SUFFIXES):
        values += [metadata.get(key) for key in FIELDMAP_KEYS]
    tables = [path and path.relative_to(bids_dir).as_posix() for path in gradient_files(image, bids_dir)]
    return digest([ascii(values), tables])

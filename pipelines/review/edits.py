"""Copies of published masks, laid out so that --derivatives finds them once they are edited."""

import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from smallvessel.algorithms.errors import MissingInputError, UsageError
from smallvessel.algorithms.wmh.scores import IGNORED
from smallvessel.interfaces.io.files import atomic_path, write_json
from smallvessel.interfaces.io.images import load_mask, save_like
from smallvessel.interfaces.publishing.records import SessionFolder
from smallvessel.interfaces.review.results import MASK
from smallvessel.pipelines.state.output import source_dataset

_FLAIR = "anat/desc-preproc_FLAIR.nii.gz"
_EXCLUDED = "anat/desc-excluded_mask.nii.gz"


def copy_for_editing(
    output_dir: Path, names: Sequence[str], target: Path
) -> Iterator[tuple[Path, Path, bool]]:
    """For each session: the FLAIR's copy, the mask's, and whether that was made now."""
    bids_dir = source_dataset(output_dir)
    in_dataset = (
        bids_dir and target.is_relative_to(bids_dir) and bids_dir / "derivatives" not in target.parents
    )
    if in_dataset or target.is_relative_to(output_dir):
        cause = f"this lies in {bids_dir if in_dataset else output_dir}"
        raise UsageError(cause, f"Give -o a folder of its own, such as {output_dir.parent / 'edits'}", target)
    folders = dict.fromkeys(folder for name in names for folder in _sessions(output_dir, name))
    if not (target / "dataset_description.json").exists():
        description = {"Name": "Edited WMH masks", "BIDSVersion": "1.10.0", "DatasetType": "derivative"}
        write_json(target / "dataset_description.json", description | {"GeneratedBy": [{"Name": "Manual"}]})
    for folder in folders:
        yield _copy(folder, target / folder.path.relative_to(output_dir) / "anat")


def _sessions(output_dir: Path, name: str) -> list[SessionFolder]:
    subject, _, session = name.strip("/").replace("/", "_").removeprefix("sub-").partition("_")
    visits = [path.name[4:] for path in sorted((output_dir / f"sub-{subject}").glob("ses-*/"))]
    labels = [session.removeprefix("ses-")] if session else [None, *visits]
    folders = [SessionFolder(output_dir, subject, label) for label in labels]
    folders = [folder for folder in folders if folder.find(MASK) and folder.find(_FLAIR)]
    if not folders:
        remedy = "Name a session that the participant level has done, such as sub-01 or sub-01_ses-2"
        raise MissingInputError(f"there is no WMH mask of {name}", remedy, output_dir)
    return folders


def _copy(folder: SessionFolder, target: Path) -> tuple[Path, Path, bool]:
    flair, mask = folder.find(_FLAIR), folder.find(MASK)
    assert flair and mask
    with atomic_path(target / flair.name) as partial:
        shutil.copyfile(flair, partial)
    if earlier := sorted(target.glob(mask.name.removesuffix(".gz") + "*")):
        return target / flair.name, earlier[0], False
    labels = load_mask(mask).data.astype(np.uint8)
    # Marked infarcts lapse when the mask is replaced, so the copy carries them.
    if excluded := folder.find(_EXCLUDED):
        labels[load_mask(excluded).data] = IGNORED
    return target / flair.name, save_like(labels, mask, target / mask.name), True

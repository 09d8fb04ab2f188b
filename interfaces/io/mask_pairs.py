"""Pairing the masks of two folders."""

import logging
from collections import defaultdict
from pathlib import Path

from smallvessel.algorithms.errors import InputError, MissingInputError, UsageError

_IDENTITY = ("sub-", "ses-")


def pair_masks(predicted: Path, reference: Path) -> list[tuple[str, Path, Path]]:
    """Name, predicted file and reference file. Masks without a partner are named in a warning."""
    for path in (predicted, reference):
        if not path.exists():
            raise MissingInputError("there is no such file or folder", "Check the path", path)
    if predicted.is_dir() != reference.is_dir():
        raise UsageError(
            f"of {predicted} and {reference}, only one is a folder", "Give two files or two folders"
        )
    if not predicted.is_dir():
        return [(_scan_name(predicted), predicted, reference)]
    found, expected = _masks_in(predicted), _masks_in(reference)
    if not found.keys() & expected.keys():
        cause = f"no mask has a partner in {reference}"
        raise MissingInputError(
            cause, "Give pairs the same name, or the same sub- and ses- labels", predicted
        )
    for names, lacking in (
        (expected.keys() - found.keys(), predicted),
        (found.keys() - expected.keys(), reference),
    ):
        if names:
            logging.getLogger("smallvessel").warning(
                "Not in %s, so not scored: %s", lacking, ", ".join(sorted(names))
            )
    return [
        (name, _only(found[name]), _only(expected[name])) for name in sorted(found.keys() & expected.keys())
    ]


def _scan_name(path: Path) -> str:
    stem = path.name.removesuffix(".gz").removesuffix(".nii")
    return "_".join(word for word in stem.split("_") if word.startswith(_IDENTITY)) or stem


def _masks_in(folder: Path) -> dict[str, list[Path]]:
    """In a derivative dataset, only its WMH masks."""
    images = [path for path in sorted(folder.rglob("[!.]*.nii*")) if path.name.endswith((".nii", ".nii.gz"))]
    labelled = [path for path in images if "_label-WMH" in path.name]
    masks = defaultdict(list)
    for path in labelled or images:
        masks[_scan_name(path)].append(path)
    return masks


def _only(paths: list[Path]) -> Path:
    """A mask before a probability map, and native space before any other."""
    for lesser in ("_probseg", "_space-"):
        paths = [path for path in paths if lesser not in path.name] or paths
    if len(paths) > 1:
        cause = f"{len(paths)} masks are of the same scan: {', '.join(path.name for path in paths)}"
        raise InputError(cause, "Keep one in the folder, or give two files", paths[0].parent)
    return paths[0]

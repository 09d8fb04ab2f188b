"""Reading a finished session into memory."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from smallvessel.interfaces.io.files import atomic_path
from smallvessel.interfaces.io.tables import MISSING, read_json, read_table

_NOT_MARKERS = (
    "participant_id",
    "session_id",
    "from_session",
    "to_session",
    "successive",
    "harmonized",
    "quality_flags",
)


@dataclass(frozen=True, eq=False)
class Measured:
    """What the result of every call on plain files holds."""

    markers: dict[str, Any]
    flags: dict[str, str]
    notes: list[str]
    report: str = field(repr=False)


def read_table_of(path: Path) -> tuple[dict[str, Any], Any, Any]:
    """The markers, flags and notes of a table of one row, and of its sidecar."""
    row, sidecar = read_table(path)[0], read_json(path.with_suffix(".json"))
    markers = {name: _value(name, cell) for name, cell in row.items() if name not in _NOT_MARKERS}
    return markers, sidecar["QualityFlags"], sidecar["Notes"]


def _value(column: str, cell: str) -> float | str | None:
    try:
        return int(cell) if column.endswith("_count") and cell.isdigit() else float(cell)
    except ValueError:
        return None if cell == MISSING else cell


def in_memory(path: Path | None) -> nib.Nifti1Image:
    """An image that no longer needs its file."""
    assert path is not None
    image = nib.load(path, mmap=False)
    return type(image)(np.asanyarray(image.dataobj), image.affine, image.header)


def save_image(image: nib.Nifti1Image, path: str | Path) -> None:
    with atomic_path(path) as partial:
        nib.save(image, partial)

"""Reading and writing FSL's b-value and b-vector files, however they were saved."""

import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.diffusion.gradients import Gradients, from_fsl
from smallvessel.algorithms.errors import InputError, blaming
from smallvessel.algorithms.image.resample import to_canonical
from smallvessel.algorithms.image.volume import Volume
from smallvessel.interfaces.io.files import write_text
from smallvessel.interfaces.io.images import load_stored, save_volume
from smallvessel.interfaces.io.tables import read_text

HIGHEST_B = 50_000
_MISSING = {"n/a", "na", "-nan(ind)", "nan(ind)"}
_COPY_AGAIN = "Use the file that the converter wrote for this image"


def _readings(path: str | Path) -> list[list[list[float]]]:
    """The rows of numbers with commas as separators and, where that is possible too, as decimal marks."""
    lines = [
        line.partition("#")[0].replace("−", "-").replace('"', " ") for line in read_text(path).split("\n")
    ]
    readings, complaint = [], ""
    for decimal_comma in (False, True):
        rows = []
        try:
            for number, line in enumerate(lines, 1):
                cells = [cell for cell in re.split(r"[\s;]+" if decimal_comma else r"[\s;,]+", line) if cell]
                rows.append([_number(cell.replace(",", "."), number) for cell in cells])
        except ValueError as error:
            complaint = complaint or str(error)
        else:
            readings.append([row for row in rows if row])
    if not readings:
        raise InputError(complaint, "The file must hold numbers only, with no header", path)
    if not readings[0]:
        raise InputError("the file is empty", _COPY_AGAIN, path)
    return readings


def _number(cell: str, line: int) -> float:
    try:
        return np.nan if cell.lower() in _MISSING else float(cell)
    except ValueError:
        raise ValueError(f"line {line}: {cell[:20]!r} is not a number") from None


def read_bvals(path: str | Path, count: int) -> NDArray:
    """One b-value for each of `count` volumes, from a row or a column."""
    readings = [[value for row in rows for value in row] for rows in _readings(path)]
    fitting = [values for values in readings if len(values) == count]
    if not fitting:
        raise InputError(f"it holds {len(readings[0])} b-values for {count} volumes", _COPY_AGAIN, path)
    bvals = np.array(fitting[0])
    if (bad := ~((bvals >= 0) & (bvals <= HIGHEST_B))).any():
        cause = f"the b-value of volume {np.argmax(bad) + 1} is {bvals[bad][0]:g}"
        raise InputError(cause, f"Give b-values in s/mm², from 0 to {HIGHEST_B}", path)
    return bvals


def read_bvecs(path: str | Path, count: int) -> NDArray:
    """N×3 b-vectors, from three rows or three columns."""
    readings = _readings(path)
    for rows in readings:
        lengths = [len(row) for row in rows]
        if lengths == [count] * 3:
            return np.array(rows).T
        if lengths == [3] * count:
            return np.array(rows)
    widths = " or ".join(str(width) for width in sorted({len(row) for row in readings[0]}))
    cause = f"it holds {len(readings[0])} rows of {widths} numbers, but the image needs 3 rows of {count}"
    raise InputError(cause, _COPY_AGAIN, path)


def has_uneven_lengths(bvec: str | Path, count: int, weighted: NDArray[np.intp]) -> bool:
    """Whether these volumes' vectors differ in length by more than rounding explains."""
    lengths = np.linalg.norm(read_bvecs(bvec, count)[weighted], axis=1)
    return bool(len(lengths) and lengths.min() < 0.9 * lengths.max())


def read_gradients(
    bval: str | Path, bvec: str | Path, count: int, stored_affine: NDArray
) -> tuple[Gradients, NDArray[np.bool_]]:
    """The table in world axes, and which of the image's `count` volumes it describes."""
    bvals, bvecs = read_bvals(bval, count), read_bvecs(bvec, count)
    with blaming(bvec):
        return from_fsl(bvals, bvecs, stored_affine)


def load_dwi(image: str | Path, bval: str | Path, bvec: str | Path) -> tuple[Volume, Gradients]:
    """A scan with its axes in RAS+ order and its gradients in world axes, without derived volumes."""
    stored = load_stored(image, series=True)
    data = stored.data.reshape(*stored.grid.shape, -1)
    gradients, kept = read_gradients(bval, bvec, data.shape[3], stored.affine)
    return to_canonical(stored.with_data(data if kept.all() else data[..., kept])), gradients


def save_dwi(dwi: Volume, gradients: Gradients, folder: Path, stem: str = "dwi") -> dict[str, Path]:
    """Write `stem`.nii.gz, .bval and .bvec, and return them as `dwi`, `bval` and `bvec`."""
    vectors = np.round(gradients.to_fsl(dwi.affine), 6) + 0.0
    return {
        "dwi": save_volume(dwi, folder / f"{stem}.nii.gz"),
        "bval": write_text(folder / f"{stem}.bval", _line(gradients.bvals)),
        "bvec": write_text(folder / f"{stem}.bvec", "".join(map(_line, vectors))),
    }


def _line(values: NDArray) -> str:
    return " ".join(f"{value:.7g}" for value in values) + "\n"

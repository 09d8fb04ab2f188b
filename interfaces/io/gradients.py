"""Reading and writing b-values and b-vectors. What a file holds, not its extension, says how it is read."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.diffusion.gradients import B0_BELOW, Gradients, from_fsl, fsl_axes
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
    text = re.sub("#.*", "", read_text(path)).replace("−", "-")
    lines = re.sub(r'["\[]', " ", text).replace("]", "\n").split("\n")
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
    """One b-value for each of `count` volumes, from a row, a column or MRtrix3's table."""
    readings = _readings(path)
    flat = [[value for row in rows for value in row] for rows in readings]
    fitting = [values for values in flat if len(values) == count]
    if fitting:
        bvals = np.array(fitting[0])
    elif (table := _table(readings, count, 4)) is not None:
        bvals = table[:, 3]
    else:
        raise InputError(f"it holds {len(flat[0])} b-values for {count} volumes", _COPY_AGAIN, path)
    if (bad := ~((bvals >= 0) & (bvals <= HIGHEST_B))).any():
        cause = f"the b-value of volume {np.argmax(bad) + 1} is {bvals[bad][0]:g}"
        raise InputError(cause, f"Give b-values in s/mm², from 0 to {HIGHEST_B}", path)
    return bvals


def _table(readings: list[list[list[float]]], count: int, width: int) -> NDArray | None:
    """`width` numbers for each volume, whether the volumes are the file's columns or its rows."""
    for rows in readings:
        lengths = [len(row) for row in rows]
        if lengths == [count] * width:
            return np.array(rows).T
        if lengths == [width] * count:
            return np.array(rows)
    return None


def _read_vectors(path: str | Path, count: int) -> NDArray:
    """N×3 from FSL's file; N×4 from MRtrix3's, which has world axes and the b-value."""
    readings = _readings(path)
    for width in (3, 4):
        if (table := _table(readings, count, width)) is not None:
            return table
    widths = " or ".join(str(width) for width in sorted({len(row) for row in readings[0]}))
    cause = f"it holds {len(readings[0])} rows of {widths} numbers, but the image needs 3 rows of {count}"
    raise InputError(cause, _COPY_AGAIN, path)


@dataclass(frozen=True, eq=False)
class GradientFiles:
    """What the two files of a scan hold."""

    gradients: Gradients
    kept: NDArray[np.bool_]
    """Which of the image's volumes the table describes."""
    axes: NDArray
    """The world direction of each of a stored vector's three numbers."""
    uneven_lengths: bool
    """Whether the vectors differ in length by more than rounding explains."""


def read_gradient_files(
    bval: str | Path, bvec: str | Path, count: int, stored_affine: NDArray, along_image: bool = False
) -> GradientFiles:
    """`along_image` is for vectors in the image's own axes, without FSL's mirroring."""
    if _table(_readings(bval), count, 3) is not None and _table(_readings(bvec), count, 1) is not None:
        bval, bvec = bvec, bval
    bvals, table, fsl = read_bvals(bval, count), _read_vectors(bvec, count), fsl_axes(stored_affine)
    vectors, axes = table[:, :3], fsl
    if table.shape[1] == 4:
        if not np.allclose(table[:, 3], bvals, rtol=0.05, atol=B0_BELOW):
            raise InputError(f"its b-values are not those of {Path(bval).name}", _COPY_AGAIN, bvec)
        axes = np.eye(3)
    elif along_image and np.linalg.det(stored_affine) > 0:
        axes = fsl * (-1, 1, 1)
    with blaming(bvec):
        gradients, kept = from_fsl(bvals, vectors if axes is fsl else vectors @ axes.T @ fsl, stored_affine)
    lengths = np.linalg.norm(vectors[kept][~gradients.is_b0], axis=1)
    return GradientFiles(gradients, kept, axes, bool(len(lengths) and lengths.min() < 0.9 * lengths.max()))


def read_gradients(
    bval: str | Path, bvec: str | Path, count: int, stored_affine: NDArray
) -> tuple[Gradients, NDArray[np.bool_]]:
    """The table in world axes, and which of the image's `count` volumes it describes."""
    found = read_gradient_files(bval, bvec, count, stored_affine)
    return found.gradients, found.kept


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

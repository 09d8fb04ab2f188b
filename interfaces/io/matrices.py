"""Connectivity matrices as this and other tools save them: text, NumPy and MATLAB files."""

import csv
from io import BufferedIOBase
from itertools import pairwise
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy import io, sparse

from smallvessel.algorithms.errors import InputError
from smallvessel.algorithms.network.connectome import Matrix
from smallvessel.interfaces.io import content
from smallvessel.interfaces.io.files import atomic_path, write_text
from smallvessel.interfaces.io.numerals import THOUSANDS_CAUSE, THOUSANDS_REMEDY, first_doubtful
from smallvessel.interfaces.io.tables import read_text, require_file

_BLANK = {"", "n/a", "na", "nan", "-nan", "#n/a", "null"}
# Among fewer nodes, a row of streamline counts may rise by chance as node numbers do.
_MIN_TO_TELL_NUMBERS = 8


def read_matrix(path: str | Path, variable: str | None = None, symmetrize: bool = False) -> Matrix:
    """A symmetric matrix with a zero diagonal. A triangle, as MRtrix3 writes, is mirrored.

    Blank and NaN cells are absent edges. `variable` names the array in a .mat or .npz file, and
    `symmetrize` allows a directed matrix, which is averaged with its transpose.
    """
    path = require_file(path)
    with content.opened(path) as stream:
        kind = content.kind_of(stream.read(content.HEAD_BYTES))
        stream.seek(0)
        if kind == content.NPY:
            matrix = _from_npy(stream, path)
        elif kind in (content.MAT, content.ZIP):
            arrays = _from_mat(stream, path) if kind == content.MAT else _from_npz(stream, path)
            matrix = _chosen(arrays, variable, path)
        else:
            matrix = _from_text(path)
    if matrix.dtype.kind not in "biuf":
        raise InputError("it does not hold real numbers", "Save a numeric matrix", path)
    if not _is_square(matrix):
        shape = " × ".join(map(str, matrix.shape))
        raise InputError(f"the matrix ({shape}) is not square", "Give one node-by-node matrix", path)
    matrix = np.array(matrix, dtype=float, order="C")
    np.fill_diagonal(matrix, 0)
    matrix[np.isnan(matrix)] = 0
    if (bad := np.argwhere(np.isinf(matrix) | (matrix < 0))).size:
        row, column = bad[0]
        cause = f"row {row + 1}, column {column + 1} is {matrix[row, column]:g}"
        raise InputError(cause, "Give finite weights of 0 or more", path)
    if not np.tril(matrix).any() or not np.triu(matrix).any():
        return matrix + matrix.T
    if not symmetrize and (bad := np.argwhere(~np.isclose(matrix, matrix.T, rtol=1e-4, atol=0))).size:
        row, column = bad[0]
        raise InputError(
            f"the matrix is not symmetric: row {row + 1}, column {column + 1} is "
            f"{matrix[row, column]:g}, and its mirror image {matrix[column, row]:g}",
            "Average it with its transpose (smallvessel-tools threshold --symmetrize)",
            path,
        )
    return (matrix + matrix.T) / 2


def write_matrix(path: str | Path, matrix: NDArray) -> Path:
    """Write .npy, .mat (as `connectivity`), .csv, or else TSV without a header."""
    path, values = Path(path), np.asarray(matrix, dtype=float)
    kind = path.suffix.lower()
    if kind not in (".npy", ".mat"):
        separator = "," if kind == ".csv" else "\t"
        rows = (separator.join(f"{value:.10g}" for value in row) for row in values.tolist())
        return write_text(path, "\n".join(rows).replace("nan", "n/a") + "\n")
    with atomic_path(path) as partial, partial.open("wb") as stream:
        if kind == ".npy":
            np.save(stream, values)
        else:
            io.savemat(stream, {"connectivity": values})
    return path


def _is_square(array: NDArray) -> bool:
    return array.ndim == 2 and array.shape[0] == array.shape[1] > 1


def _from_npy(stream: BufferedIOBase, path: Path) -> NDArray:
    try:
        return np.lib.format.read_array(stream, allow_pickle=False)
    except Exception as error:  # as with SciPy, a damaged file raises many kinds
        raise InputError("damaged, or not a plain NumPy array", "Save it with numpy.save", path) from error


def _from_npz(stream: BufferedIOBase, path: Path) -> dict[str, NDArray]:
    try:
        with np.load(stream, allow_pickle=False) as saved:
            if not all(name.endswith(".npy") for name in saved.zip.namelist()):
                raise ValueError("another kind of archive")
            if "format" not in saved:
                return dict(saved)
        stream.seek(0)
        return {"matrix": sparse.load_npz(stream).toarray()}
    except Exception as error:
        cause = f"this is {content.ZIP}, and holds no plain NumPy arrays"
        raise InputError(cause, "Save the matrix as CSV, or with numpy.save", path) from error


def _from_mat(stream: BufferedIOBase, path: Path) -> dict[str, NDArray]:
    try:
        variables = io.loadmat(stream)
    except NotImplementedError:
        raise InputError("this is MATLAB's format 7.3", "Save it with save(..., '-v7')", path) from None
    except Exception as error:  # SciPy raises many kinds on a damaged file
        raise InputError("damaged, or not a MATLAB file", "Save it with save(..., '-v7')", path) from error
    return {
        name: value.toarray() if sparse.issparse(value) else np.asarray(value)
        for name, value in variables.items()
        if not name.startswith("__")
    }


def _chosen(arrays: dict[str, NDArray], variable: str | None, path: Path) -> NDArray:
    square = [name for name, array in arrays.items() if _is_square(array) and array.dtype.kind in "biuf"]
    if variable in arrays or (variable is None and len(square) == 1):
        return arrays[variable or square[0]]
    cause = f"it has no variable {variable!r}" if variable else f"it holds {len(square)} square matrices"
    raise InputError(cause, f"Name one with --variable ({', '.join(square or arrays)})", path)


def _cells(path: Path) -> list[list[str]]:
    lines = [line for line in read_text(path).split("\n") if not line.lstrip().startswith(("#", "%", "sep="))]
    if not (filled := [line for line in lines if line.strip(" \t,;")]):
        raise InputError("the file holds no matrix", "Check the path", path)
    # The first line may be a header, with any of the marks in its names.
    body = [line.strip() for line in filled[1:] or filled]
    separator = next((mark for mark in "\t;," if any(mark in line for line in body)), None)
    if separator == "," and all(
        " " in line and ", " not in line and line.count(" ") >= len(body) - 1 for line in body
    ):
        separator = " "  # between numbers with decimal commas
    separator = separator or ("\t" if all(" " not in line for line in body) else " ")
    lines = [" ".join(line.split()) for line in lines] if separator == " " else lines
    every = list(
        csv.reader((line for line in lines if line.strip(" ")), delimiter=separator, skipinitialspace=True)
    )
    every = [[cell.strip() for cell in row] for row in every]
    rows = [row for row in every if any(row)]
    # Where a blank is an absent edge, a blank row is a node without edges, and no padding.
    if all(len(row) == len(every) for row in every) and not any(row[at] for at, row in enumerate(every)):
        return every
    while rows and len(rows[0]) > len(rows) and all(row and not row[-1] for row in rows):
        rows = [row[:-1] for row in rows]
    return rows


def _from_text(path: Path) -> NDArray:
    rows = _without_labels(_cells(path))
    for number, row in enumerate(rows, start=1):
        if len(row) != len(rows):
            cause = f"the matrix is not square: row {number} of {len(rows)} has {len(row)} values"
            raise InputError(cause, "Give one node-by-node matrix", path)
    distinct = dict.fromkeys(cell for row in rows for cell in row)
    if doubtful := first_doubtful(cell for cell in distinct if cell.lower() not in _BLANK):
        raise InputError(f"{doubtful!r} {THOUSANDS_CAUSE}", THOUSANDS_REMEDY, path)
    try:
        return np.array(rows, dtype=float)
    except ValueError:
        pass
    numbers = [[_number(cell) for cell in row] for row in rows]
    for at, values in enumerate(numbers):
        if None in values:
            column = values.index(None)
            cause = f"row {at + 1}, column {column + 1} is {rows[at][column]!r}, not a number"
            raise InputError(cause, "Correct the cell", path)
    return np.array(numbers, dtype=float)


def _number(cell: str) -> float | None:
    try:
        return np.nan if cell.strip().lower() in _BLANK else float(cell.replace(",", "."))
    except ValueError:
        return None


def _without_labels(rows: list[list[str]]) -> list[list[str]]:
    """Drop a header row, a column of names, or both, whether they are words or node numbers."""

    def names(cells: list[str]) -> bool:
        numbers = [_number(cell) for cell in cells]
        counting = any(numbers == list(range(first, first + len(cells))) for first in (0, 1))
        return counting or all(number is None for number in numbers)

    top, left = rows[0], [row[0] for row in rows]
    if len(rows) < 2:
        return rows
    if len(top) == len(rows) - 1 and names(top):  # R leaves out the corner's cell
        return [row[1:] if len(row) > len(top) else row for row in rows[1:]]
    if len(top) == len(rows) + 1 and names(left):
        return [row[1:] for row in rows]
    if len(top) == len(rows) - 1 and top == left[1:]:  # between spaces, a blank first cell leaves no trace
        rows = [["", *top], *rows[1:]]
    if len(rows[0]) == len(rows) and _has_both_labels(rows):
        return [row[1:] for row in rows[1:]]
    return rows


def _has_both_labels(rows: list[list[str]]) -> bool:
    """In a symmetric matrix the first row equals the first column too, so numbers must look like nodes'."""
    top, left = rows[0][1:], [row[0] for row in rows[1:]]
    corner, numbers = _number(rows[0][0]), [_number(cell) for cell in top]
    if all(_number(cell) is None for cell in top + left):
        return True
    if top != left or not (corner is None or np.isnan(corner)):
        return False
    if corner is None or None in numbers:
        return True
    whole = [number for number in numbers if number is not None and number.is_integer()]
    if len(set(whole)) < len(top):
        return False
    steps = [later - earlier for earlier, later in pairwise(whole)]
    if len(top) >= _MIN_TO_TELL_NUMBERS:
        return min(steps) > 0 or 2 * steps.count(1) >= len(steps)
    # As pandas writes them: a blank corner over 0, 1, 2, ... or 1, 2, 3, ...
    diagonal = rows[1][1:2] if whole[0] == 1 else ["0"]
    return not rows[0][0] and whole[0] in (0, 1) and set(steps) == {1} and diagonal not in ([""], [])

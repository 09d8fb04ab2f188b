"""Connectivity matrices as this and other tools save them: text, NumPy and MATLAB files."""

import csv
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy import io, sparse

from smallvessel.algorithms.errors import InputError
from smallvessel.algorithms.network.connectome import Matrix
from smallvessel.interfaces.io.files import atomic_path, write_text
from smallvessel.interfaces.io.tables import read_text, require_file

_BLANK = {"", "n/a", "na", "nan", "-nan"}


def read_matrix(path: str | Path, variable: str | None = None, symmetrize: bool = False) -> Matrix:
    """A symmetric matrix with a zero diagonal. A triangle, as MRtrix3 writes, is mirrored.

    Blank and NaN cells are absent edges. `variable` names the array in a .mat file, and
    `symmetrize` allows a directed matrix, which is averaged with its transpose.
    """
    path = require_file(path)
    if path.suffix.lower() == ".npy":
        matrix = _from_npy(path)
    elif path.suffix.lower() == ".mat":
        matrix = _from_mat(path, variable)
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


def _from_npy(path: Path) -> NDArray:
    try:
        with path.open("rb") as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)
    except (ValueError, OSError, EOFError, MemoryError) as error:
        raise InputError("damaged, or not a plain NumPy array", "Save it with numpy.save", path) from error


def _from_mat(path: Path, variable: str | None) -> NDArray:
    try:
        content = io.loadmat(path)
    except NotImplementedError:
        raise InputError("this is MATLAB's format 7.3", "Save it with save(..., '-v7')", path) from None
    except Exception as error:  # SciPy raises many kinds on a damaged file
        raise InputError("damaged, or not a MATLAB file", "Save it with save(..., '-v7')", path) from error
    arrays = {
        name: value.toarray() if sparse.issparse(value) else np.asarray(value)
        for name, value in content.items()
        if not name.startswith("__")
    }
    square = [name for name, array in arrays.items() if _is_square(array) and array.dtype.kind in "biuf"]
    if variable in arrays or (variable is None and len(square) == 1):
        return arrays[variable or square[0]]
    cause = f"it has no variable {variable!r}" if variable else f"it holds {len(square)} square matrices"
    raise InputError(cause, f"Name one with --variable ({', '.join(square or arrays)})", path)


def _from_text(path: Path) -> NDArray:
    lines = [
        line
        for line in read_text(path).split("\n")
        if line.strip(" \t,;") and not line.lstrip().startswith(("#", "%", "sep="))
    ]
    if not lines:
        raise InputError("the file holds no matrix", "Check the path", path)
    separator = next((mark for mark in "\t;," if mark in lines[-1].strip()), " ")
    lines = [" ".join(line.split()) for line in lines] if separator == " " else lines
    rows = list(csv.reader(lines, delimiter=separator, skipinitialspace=True))
    while len(rows[0]) > len(rows) and all(row and not row[-1].strip() for row in rows):
        rows = [row[:-1] for row in rows]
    rows = _without_labels(rows)
    for number, row in enumerate(rows, start=1):
        if len(row) != len(rows):
            cause = f"the matrix is not square: row {number} of {len(rows)} has {len(row)} values"
            raise InputError(cause, "Give one node-by-node matrix", path)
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
    _refuse_thousands(rows, path)
    return np.array(numbers, dtype=float)


def _number(cell: str) -> float | None:
    try:
        return np.nan if cell.strip().lower() in _BLANK else float(cell.replace(",", "."))
    except ValueError:
        return None


def _refuse_thousands(rows: list[list[str]], path: Path) -> None:
    """Among whole numbers, 1,234 is more likely a count than a fraction."""
    cells = [cell.strip() for row in rows for cell in row]
    commas = [cell for cell in cells if "," in cell]
    if commas and all(cell[-4:-3] == "," and not cell.startswith("0") for cell in commas):
        cause = f"{commas[0]!r} may be a fraction or a number in the thousands"
        raise InputError(cause, "Use a decimal point, and no thousands separator", path)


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
    corner = _number(top[0])
    same_labels = top[1:] == left[1:] and (corner is None or np.isnan(corner))
    # Edges of 1, 2, 3, ... streamlines beside a diagonal of 0 are data, not node numbers.
    words = all(_number(cell) is None for cell in top[1:] + left[1:])
    if len(top) == len(rows) and (words or (same_labels and (corner is None or _number(rows[1][1]) == 0))):
        return [row[1:] for row in rows[1:]]
    return rows

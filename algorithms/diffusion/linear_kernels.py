"""Cholesky solutions of the small systems that are solved once for each voxel."""

import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.kernels import kernel


@kernel
def factorise(matrix: NDArray[np.float64]) -> bool:
    """Replace the lower triangle by its Cholesky factor. False if the matrix is singular."""
    for row in range(matrix.shape[0]):
        for column in range(row + 1):
            total = matrix[row, column]
            for k in range(column):
                total -= matrix[row, k] * matrix[column, k]
            if column < row:
                matrix[row, column] = total / matrix[column, column]
            elif total > 1e-9 * matrix[row, row]:
                matrix[row, row] = np.sqrt(total)
            else:
                return False
    return True


@kernel
def substitute(factor: NDArray[np.float64], vector: NDArray[np.float64]) -> None:
    """Replace the right-hand side by the solution."""
    size = len(vector)
    for row in range(size):
        for k in range(row):
            vector[row] -= factor[row, k] * vector[k]
        vector[row] /= factor[row, row]
    for row in range(size - 1, -1, -1):
        for k in range(row + 1, size):
            vector[row] -= factor[k, row] * vector[k]
        vector[row] /= factor[row, row]

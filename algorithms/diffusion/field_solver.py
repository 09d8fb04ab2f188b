"""A smooth displacement along one voxel axis that makes two images agree (Ruthotto et al. 2012)."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import cg

from smallvessel.algorithms.image.volume import Grid

JACOBIAN_RANGE = (0.1, 4.0)


def unwarp(
    data: NDArray, shift_mm: NDArray, axis: int, spacing_mm: float
) -> tuple[NDArray, NDArray, NDArray]:
    """Undo a displacement: the values found there, their slope for each mm, and the Jacobian.

    The corrected image is the values times the Jacobian, since distortion piles signal up.
    """
    size = data.shape[axis]
    position = np.arange(size).reshape([-1 if a == axis else 1 for a in range(3)]) + shift_mm / spacing_mm
    lower = np.clip(np.floor(position), 0, size - 2).astype(int)
    fraction = np.clip(position - lower, 0, 1)

    def between(array: NDArray) -> NDArray:
        below = np.take_along_axis(array, lower, axis)
        return below + fraction * (np.take_along_axis(array, lower + 1, axis) - below)

    jacobian = np.clip(1 + np.gradient(shift_mm, spacing_mm, axis=axis), *JACOBIAN_RANGE)
    return between(data), between(np.gradient(data, spacing_mm, axis=axis)), jacobian


def solve_field(
    pairs: list[tuple[NDArray, NDArray]],
    ratio: float,
    weights: NDArray,
    start: NDArray,
    grid: Grid,
    axis: int,
    smoothness: float,
    iterations: int = 4,
) -> NDArray:
    """The displacement d, in mm along `axis`, of the first image of each pair.

    The second image is displaced by `ratio`·d: -1 for a reversed scan, 0 for an undistorted one.
    Gauss-Newton on the weighted squared difference plus `smoothness`·|∇d|². Intensities are near 1.
    """
    spacing = float(grid.spacing[axis])
    differences = [_along(_forward(n, grid.spacing[a]), a, grid) for a, n in enumerate(grid.shape)]
    penalty = smoothness * sum(d.T @ d for d in differences) + 1e-5 * smoothness * sparse.identity(start.size)
    central = _along(sparse.csr_array(np.gradient(np.eye(grid.shape[axis]), spacing, axis=0)), axis, grid)
    weight = weights.ravel()

    def linearise(field: NDArray) -> tuple[float, list[tuple[NDArray, NDArray, NDArray]]]:
        """The cost; and each pair's residual, with its derivatives by d and by d's slope."""
        terms, shift = [], field.reshape(grid.shape)
        for first, second in pairs:
            a, slope_a, jacobian_a = unwarp(first, shift, axis, spacing)
            b, slope_b, jacobian_b = unwarp(second, ratio * shift, axis, spacing)
            by_shift = slope_a * jacobian_a - ratio * slope_b * jacobian_b
            terms.append(
                ((a * jacobian_a - b * jacobian_b).ravel(), by_shift.ravel(), (a - ratio * b).ravel())
            )
        return sum(float(weight @ term[0] ** 2) for term in terms) + float(field @ (penalty @ field)), terms

    field = start.astype(float).ravel()
    cost, terms = linearise(field)
    for _ in range(iterations):
        normal, slope = penalty, penalty @ field
        for residual, by_shift, by_slope in terms:
            jacobian = sparse.diags_array(by_shift) + sparse.diags_array(by_slope) @ central
            normal = normal + jacobian.T @ (sparse.diags_array(weight) @ jacobian)
            slope = slope + jacobian.T @ (weight * residual)
        normal = sparse.dia_array(normal).astype(np.float32)
        scaling = sparse.diags_array(1 / normal.diagonal())
        step = cg(normal, -slope.astype(np.float32), rtol=1e-2, maxiter=60, M=scaling)[0]
        for length in (1.0, 0.5, 0.2):
            trial_cost, trial_terms = linearise(field + length * step)
            if trial_cost < cost:
                field, cost, terms = field + length * step, trial_cost, trial_terms
                break
        else:
            break
    return field.reshape(grid.shape).astype(np.float32)


def _forward(size: int, spacing: float) -> sparse.csr_array:
    return sparse.csr_array(np.diff(np.eye(size), axis=0) / spacing)


def _along(matrix: sparse.csr_array, axis: int, grid: Grid) -> sparse.csr_array:
    """A 1D operator applied along one axis of a flattened volume."""
    before, after = (int(np.prod(part)) for part in (grid.shape[:axis], grid.shape[axis + 1 :]))
    inner = sparse.kron(matrix, sparse.identity(after), format="csr")
    return sparse.csr_array(sparse.kron(sparse.identity(before), inner, format="csr"))

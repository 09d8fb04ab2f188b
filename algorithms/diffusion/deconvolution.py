"""Constrained spherical deconvolution (Tournier et al. 2007), in MRtrix3's scaling."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.diffusion import harmonics
from smallvessel.algorithms.diffusion.gradients import Gradients, count_directions
from smallvessel.algorithms.diffusion.response import (
    coil_gain,
    estimate_response,
    single_fibre_voxels,
    tracking_shell,
)
from smallvessel.algorithms.image.volume import Volume
from smallvessel.algorithms.kernels import chunks, in_order, kernel

CONSTRAINT_DIRECTIONS = 300
NEGATIVITY_WEIGHT = 50.0
RIDGE_WEIGHT = 2e-4
MAX_ITERATIONS = 50
# Voxels solved side by side, one in each lane of the processor's vector registers.
LANES = 32


@dataclass(frozen=True)
class FibreOrientations:
    """SH coefficients in world axes along the fourth axis, and what they were made with."""

    fod: Volume
    response: NDArray[np.float64]
    b: float
    lmax: int


def default_lmax(directions: NDArray[np.float64]) -> int:
    return 6 if count_directions(directions) >= 28 else 4


def fibre_orientations(
    dwi: Volume,
    gradients: Gradients,
    mask: NDArray[np.bool_],
    fa: Volume,
    main_direction: Volume,
    lmax: int | None = None,
    threads: int = 1,
) -> FibreOrientations:
    """Choose a shell, even out its intensity, estimate the response and deconvolve."""
    mask, shell = np.asarray(mask, bool), tracking_shell(gradients)
    directions = gradients.directions[shell.indices]
    lmax = lmax or default_lmax(directions)
    signal = dwi.data[mask][:, shell.indices].astype(np.float32)
    mean = np.zeros(mask.shape, np.float32)
    mean[mask] = signal.mean(axis=1)
    signal /= coil_gain(Volume(mean, dwi.affine), fa, mask)[:, None]
    single = single_fibre_voxels(fa, mask)
    response = estimate_response(signal[single[mask]], directions, main_direction.data[single], lmax)
    fod = np.zeros((*mask.shape, harmonics.coefficient_count(lmax)), np.float32)
    fod[mask] = deconvolve(signal, directions, response, lmax, threads)
    return FibreOrientations(Volume(fod, dwi.affine), response, shell.b, lmax)


def deconvolve(
    signal: NDArray[np.floating],
    directions: NDArray[np.float64],
    response: NDArray[np.float64],
    lmax: int,
    threads: int = 1,
) -> NDArray[np.float32]:
    """The FOD's coefficients for each row of one shell's signal.

    Least squares with a penalty on negative amplitudes, repeated until the set of negative
    directions stays the same. With more coefficients than directions, the penalty settles the rest
    (super-resolution). MRtrix3 then leaves the higher orders out of the signal's model; keeping them
    in makes the connectomes of 12-direction scans more repeatable.
    """
    order = harmonics.orders(lmax)
    convolution = response[order // 2] / response[0] * np.sqrt(4 * np.pi / (2 * order + 1))
    forward = harmonics.basis(directions, lmax) * convolution
    normal = forward.T @ forward
    normal += RIDGE_WEIGHT * normal[0, 0] * np.eye(len(order))
    smooth_orders = order <= min(4, harmonics.supported_order(count_directions(directions)))
    first_guess = np.linalg.pinv(forward * smooth_orders, rcond=1e-6)
    constraint = harmonics.basis(harmonics.hemisphere(CONSTRAINT_DIRECTIONS), lmax)
    constraint *= NEGATIVITY_WEIGHT / CONSTRAINT_DIRECTIONS
    rows, columns = np.tril_indices(len(order))
    penalties = np.ascontiguousarray(constraint[:, rows] * constraint[:, columns], np.float32)
    packed_normal = normal[rows, columns].astype(np.float32)
    to_amplitudes = np.ascontiguousarray(constraint.T, np.float32)

    def solve(part: slice) -> NDArray[np.float32]:
        scaled = signal[part] / response[0]
        fod = (scaled @ first_guess.T).astype(np.float32)
        right = (scaled @ forward).astype(np.float32)
        _constrain(fod, right, packed_normal, to_amplitudes, penalties)
        return fod

    return np.concatenate(list(in_order(solve, chunks(len(signal), 2048), threads)))


@kernel
def _constrain(
    fod: NDArray[np.float32],
    right: NDArray[np.float32],
    normal: NDArray[np.float32],
    to_amplitudes: NDArray[np.float32],
    penalties: NDArray[np.float32],
) -> None:
    """Iterate each row of `fod` in place. A lane takes the next voxel as soon as its own is done."""
    size, direction_count = to_amplitudes.shape
    voxel_of, iterations = np.full(LANES, -1), np.zeros(LANES, np.int64)
    systems = np.empty((LANES, len(normal)), np.float32)
    negative = np.zeros((LANES, direction_count), np.bool_)
    factors = np.empty((len(normal), LANES), np.float32)
    solutions = np.zeros((size, LANES), np.float32)
    amplitudes = np.empty(direction_count, np.float32)
    systems[:] = normal
    started = 0
    while True:
        for lane in range(LANES):
            voxel = voxel_of[lane]
            if voxel >= 0:
                iterations[lane] += 1
                _project(fod[voxel], to_amplitudes, amplitudes)
                changed = _update_penalty(amplitudes, penalties, negative[lane], systems[lane])
                if changed and iterations[lane] < MAX_ITERATIONS:
                    continue
                voxel_of[lane] = -1
            if started < len(fod):
                voxel_of[lane], iterations[lane] = started, 0
                negative[lane] = False
                for entry in range(len(normal)):
                    systems[lane, entry] = normal[entry]
                _project(fod[started], to_amplitudes, amplitudes)
                _update_penalty(amplitudes, penalties, negative[lane], systems[lane])
                started += 1
        if voxel_of.max() < 0:
            return
        for lane in range(LANES):
            for entry in range(len(normal)):
                factors[entry, lane] = systems[lane, entry]
            for row in range(size):
                solutions[row, lane] = right[max(voxel_of[lane], 0), row]
        _solve_lanes(factors, solutions)
        for lane in range(LANES):
            if voxel_of[lane] >= 0:
                for row in range(size):
                    fod[voxel_of[lane], row] = solutions[row, lane]


@kernel
def _project(
    coefficients: NDArray[np.float32], matrix: NDArray[np.float32], out: NDArray[np.float32]
) -> None:
    out[:] = 0
    for row in range(len(coefficients)):
        weight = coefficients[row]
        for column in range(len(out)):
            out[column] += weight * matrix[row, column]


@kernel
def _update_penalty(
    amplitudes: NDArray[np.float32],
    penalties: NDArray[np.float32],
    negative: NDArray[np.bool_],
    system: NDArray[np.float32],
) -> bool:
    """Add or remove only the directions whose sign changed. False if none did."""
    changed = False
    for direction in range(len(amplitudes)):
        if (amplitudes[direction] < 0) != negative[direction]:
            changed = True
            negative[direction] = not negative[direction]
            sign = np.float32(1 if negative[direction] else -1)
            for entry in range(len(system)):
                system[entry] += sign * penalties[direction, entry]
    return changed


@kernel
def _solve_lanes(matrix: NDArray[np.float32], vector: NDArray[np.float32]) -> None:
    """Cholesky solutions in place. Each column of `matrix` is a lower triangle, packed by rows."""
    size, lanes = vector.shape
    total = np.empty(lanes, np.float32)
    for row in range(size):
        this = row * (row + 1) // 2
        for column in range(row + 1):
            other = column * (column + 1) // 2
            for lane in range(lanes):
                total[lane] = matrix[this + column, lane]
            for k in range(column):
                for lane in range(lanes):
                    total[lane] -= matrix[this + k, lane] * matrix[other + k, lane]
            if column < row:
                for lane in range(lanes):
                    total[lane] *= matrix[other + column, lane]
            else:  # the diagonal holds reciprocals
                for lane in range(lanes):
                    total[lane] = np.float32(1) / np.sqrt(max(total[lane], np.float32(1e-6)))
            for lane in range(lanes):
                matrix[this + column, lane] = total[lane]
    for backward in (False, True):
        for step in range(size):
            row = size - 1 - step if backward else step
            for lane in range(lanes):
                total[lane] = vector[row, lane]
            for k in range(row + 1, size) if backward else range(row):
                entry = k * (k + 1) // 2 + row if backward else row * (row + 1) // 2 + k
                for lane in range(lanes):
                    total[lane] -= matrix[entry, lane] * vector[k, lane]
            for lane in range(lanes):
                vector[row, lane] = total[lane] * matrix[row * (row + 3) // 2, lane]

"""A diffusion tensor fit that rejects outliers.

Weighted least squares on the log signal (Veraart et al. 2013). Where a residual is too large for
the noise, Geman-McClure reweighting finds the outliers and the rest is fitted again, as in RESTORE
(Chang et al. 2005) and its linear form REKINDLE (Tax et al. 2015).
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.diffusion.gradients import (
    SHELL_GAP,
    Gradients,
    determine_a_tensor,
    outer_products,
)
from smallvessel.algorithms.diffusion.linear_kernels import factorise, substitute
from smallvessel.algorithms.image.volume import Volume
from smallvessel.algorithms.kernels import chunks, in_order, kernel

HIGHEST_B = 1500.0
OUTLIER_SDS = 3.0
REWEIGHTINGS = 6
# With fewer spare measurements, a residual does not say which measurement is wrong.
SPARE_MEASUREMENTS = 5


@dataclass(frozen=True)
class TensorMaps:
    """Maps that are 0 outside the mask. Diffusivities are in mm²/s."""

    fa: Volume
    md: Volume
    ad: Volume
    rd: Volume
    direction: Volume
    """The main eigenvector in world axes, along a fourth axis."""
    outlier_share: float
    """The share of the measurements in the mask that the fit left out."""
    highest_b: float


def tensor_volumes(gradients: Gradients) -> NDArray[np.bool_]:
    """The b0s and the shells up to b = 1500; failing those, the lowest that determine a tensor."""
    chosen = gradients.is_b0.copy()
    for shell in gradients.shells():
        enough = determine_a_tensor(gradients.directions[chosen & ~gradients.is_b0])
        if shell.b > HIGHEST_B + SHELL_GAP and enough:
            break
        chosen[shell.indices] = True
    return chosen


def design_matrix(gradients: Gradients) -> NDArray[np.float64]:
    """Rows that give the log signal from (Dxx, Dyy, Dzz, Dxy, Dxz, Dyz) in µm²/ms and log S0."""
    weighting = -1e-3 * gradients.bvals[:, None] * outer_products(gradients.directions)
    return np.column_stack([weighting, np.ones(len(gradients))])


def eigensystem(solutions: NDArray[np.float64]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """For each row of `design_matrix`'s parameters: the rising eigenvalues in mm²/s, and the main axis."""
    values, vectors = np.linalg.eigh(1e-3 * solutions[:, [[0, 3, 4], [3, 1, 5], [4, 5, 2]]])
    return np.maximum(values, 0), vectors[:, :, 2]


def anisotropy(eigenvalues: NDArray[np.float64]) -> NDArray[np.float64]:
    spread = ((eigenvalues - eigenvalues.mean(axis=1, keepdims=True)) ** 2).sum(axis=1)
    return np.minimum(np.sqrt(1.5 * spread / np.maximum((eigenvalues**2).sum(axis=1), 1e-20)), 1)


def fit_tensor(
    dwi: Volume,
    gradients: Gradients,
    mask: NDArray[np.bool_],
    *,
    robust: bool = True,
    threads: int = 1,
) -> TensorMaps:
    """Fit `S = S0·exp(-b·gᵀDg)` in the mask. Negative eigenvalues count as 0."""
    mask, used = np.asarray(mask, bool), tensor_volumes(gradients)
    table = gradients.subset(used)
    design = design_matrix(table)
    signal = np.nan_to_num(dwi.data[mask][:, used].astype(np.float32), posinf=0, neginf=0)
    robust = robust and len(table) > 7 + SPARE_MEASUREMENTS
    noise = _typical_residual(signal, design) if robust else np.inf

    def fit(part: slice) -> tuple[NDArray[np.float64], NDArray[np.float64], int]:
        solutions, _, rejected = _fit_voxels(np.ascontiguousarray(signal[part]), design, noise)
        return *eigensystem(solutions), rejected

    parts = list(in_order(fit, chunks(len(signal), 8192), threads))
    values = np.concatenate([part[0] for part in parts])

    def as_map(in_mask: NDArray[np.float64]) -> Volume:
        full = np.zeros(mask.shape + in_mask.shape[1:], np.float32)
        full[mask] = in_mask
        return Volume(full, dwi.affine)

    return TensorMaps(
        fa=as_map(anisotropy(values)),
        md=as_map(values.mean(axis=1)),
        ad=as_map(values[:, 2]),
        rd=as_map(values[:, :2].mean(axis=1)),
        direction=as_map(np.concatenate([part[1] for part in parts])),
        outlier_share=sum(part[2] for part in parts) / signal.size,
        highest_b=table.shells()[-1].b,
    )


def _typical_residual(signal: NDArray[np.float32], design: NDArray[np.float64]) -> float:
    """The noise level, from a sample of voxels; one voxel's own estimate is too uncertain."""
    sample = np.ascontiguousarray(signal[:: max(1, len(signal) // 5000)])
    noise = np.inf
    for _ in range(3):  # outliers inflate the first estimates
        scales = _fit_voxels(sample, design, noise)[1]
        if (scales > 0).any():
            noise = float(np.median(scales[scales > 0]))
    return noise


def _fit_voxels(
    signal: NDArray[np.float32], design: NDArray[np.float64], noise: float
) -> tuple[NDArray[np.float64], NDArray[np.float64], int]:
    """Each voxel's seven parameters and residual SD, and the number of measurements rejected."""
    solutions, scales = np.zeros((len(signal), 7)), np.zeros(len(signal))
    is_b0 = np.abs(design[:, :6]).sum(axis=1) == 0
    # Of one or two b0s, none can be shown to be the wrong one.
    trusted = is_b0 & (is_b0.sum() < 3)
    tops = signal.max(axis=1)
    return solutions, scales, _fit_each(signal, tops, design, is_b0, trusted, noise, solutions, scales)


@kernel
def _solve(
    design: NDArray[np.float64],
    logs: NDArray[np.float64],
    weights: NDArray[np.float64],
    system: NDArray[np.float64],
    solution: NDArray[np.float64],
    fitted: NDArray[np.float64],
) -> bool:
    """One weighted fit, in the 8×7 scratch `system`. `solution` and `fitted` are left alone if singular."""
    normal, right = system[:7], system[7]
    for row in range(8):
        for column in range(7):
            system[row, column] = 0
    for volume in range(len(logs)):
        for row in range(7):
            weighted = weights[volume] * design[volume, row]
            right[row] += weighted * logs[volume]
            for column in range(7):
                normal[row, column] += weighted * design[volume, column]
    if not factorise(normal):
        return False
    substitute(normal, right)
    for row in range(7):
        solution[row] = right[row]
    for volume in range(len(logs)):
        total = 0.0
        for row in range(7):
            total += design[volume, row] * right[row]
        fitted[volume] = np.exp(min(total, 1.0))
    return True


@kernel
def _residual_scale(
    measured: NDArray[np.float64], fitted: NDArray[np.float64], sizes: NDArray[np.float32]
) -> float:
    """The SD that the median residual implies. Counting is quicker than np.median, also to compile."""
    count = len(measured)
    for volume in range(count):
        sizes[volume] = abs(measured[volume] - fitted[volume])
    below, above = np.float32(0), np.float32(np.inf)
    for size in sizes:
        if below <= size <= above:
            smaller = 0
            for other in range(count):
                smaller += sizes[other] < size
            if smaller <= count // 2:
                below = size
            else:
                above = size
    return 1.4826 * below * np.sqrt(count / max(count - 7, 1))


@kernel
def _fit_each(
    signal: NDArray[np.float32],
    tops: NDArray[np.float32],
    design: NDArray[np.float64],
    is_b0: NDArray[np.bool_],
    trusted: NDArray[np.bool_],
    noise: float,
    solutions: NDArray[np.float64],
    scales: NDArray[np.float64],
) -> int:
    """In plain loops: NumPy's expressions take numba several times as long to compile."""
    count, rejected = len(design), 0
    measured, logs, fitted, weights = np.empty(count), np.empty(count), np.empty(count), np.empty(count)
    kept, robust, system, sizes = np.empty(count), np.empty(7), np.empty((8, 7)), np.empty(count, np.float32)
    for voxel in range(len(signal)):
        top, solution = tops[voxel], solutions[voxel]
        if top <= 0:
            continue
        for volume in range(count):
            measured[volume] = fitted[volume] = max(signal[voxel, volume] / top, 1e-3)
            logs[volume] = np.log(measured[volume])
        for _ in range(3):
            for volume in range(count):
                weights[volume] = fitted[volume] * fitted[volume]
            _solve(design, logs, weights, system, solution, fitted)
        scales[voxel] = _residual_scale(measured, fitted, sizes) * top
        floor, largest = max(noise / top, 1e-3), 0.0
        for volume in range(count):
            largest = max(largest, abs(measured[volume] - fitted[volume]))
        if largest <= OUTLIER_SDS * floor:
            continue
        for _ in range(REWEIGHTINGS):
            width = 2 * max(floor, _residual_scale(measured, fitted, sizes))
            for volume in range(count):
                seen, expected = measured[volume], fitted[volume]
                # On the log scale a dropout pulls harder than its size; doubt must match the pull.
                pull = max(seen - expected, expected * np.log(expected / seen)) / width
                weight = expected if trusted[volume] else expected / (1 + pull * pull)
                weights[volume] = weight * weight
            _solve(design, logs, weights, system, robust, fitted)
        scale = _residual_scale(measured, fitted, sizes)
        scales[voxel] = scale * top
        # A measurement that the fit ignored has the fit's own error on top of its noise.
        limit, left, has_b0 = OUTLIER_SDS * max(floor, scale) * np.sqrt(count / (count - 7)), 0, False
        for volume in range(count):
            keep = trusted[volume] or abs(measured[volume] - fitted[volume]) <= limit
            kept[volume], left, has_b0 = keep, left + keep, has_b0 or (keep and is_b0[volume])
        solved = 7 + SPARE_MEASUREMENTS <= left < count and has_b0
        for _ in range(2):
            for volume in range(count):
                weights[volume] = kept[volume] * fitted[volume] * fitted[volume]
            solved = solved and _solve(design, logs, weights, system, robust, fitted)
        if solved:
            rejected += count - left
            for row in range(7):
                solution[row] = robust[row]
    return rejected

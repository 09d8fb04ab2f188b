"""The share of the signal that comes from freely diffusing water.

    S = S0·((1 - f)·exp(-b·gᵀDg) + f·exp(-b·d)),    d = 0.003 mm²/s

Two shells determine f and the tissue's tensor D (Hoy et al. 2014). One does not: there f is the share that
leaves the tissue a fixed MD, as in the MarkVCID kit, and so it is nearly a function of the plain MD.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.diffusion.gradients import SHELL_GAP, Gradients, determine_a_tensor
from smallvessel.algorithms.diffusion.linear_kernels import factorise, substitute
from smallvessel.algorithms.diffusion.tensor import anisotropy, design_matrix, eigensystem, tensor_volumes
from smallvessel.algorithms.image.volume import Volume
from smallvessel.algorithms.image.voxel_kernels import filter_axes, gaussian_taps
from smallvessel.algorithms.kernels import chunks, in_order, kernel

SINGLE_SHELL, MULTI_SHELL = "single-shell", "multi-shell"
# Below these b-values perfusion passes for free water, and above them kurtosis.
LOWEST_B, HIGHEST_B = 200.0, 2000.0
FAR_ENOUGH_B, FAR_ENOUGH_RATIO = 400.0, 1.4
MOSTLY_WATER = 0.9
# Diffusivities are in µm²/ms, as in the design matrix.
WATER_MD = 3.0
FIXED_TISSUE_MD = 0.6
# Without a prior, tissue that diffuses like water would explain CSF as well as water does.
PRIOR_MD, PRIOR_SD = 0.7, 0.25
NARROWEST_SD = 0.035
_WATER_SDS = 0.04, 10.0  # the narrowest prior on the fraction, and one that says nothing


@dataclass(frozen=True)
class FreeWater:
    """Maps that are 0 outside the mask. The tissue's need two shells, and are 0 where it is mostly water."""

    fraction: Volume
    tissue_fa: Volume | None
    tissue_md: Volume | None
    b_values: tuple[float, ...]

    @property
    def method(self) -> str:
        return SINGLE_SHELL if self.tissue_md is None else MULTI_SHELL


def two_compartment_volumes(gradients: Gradients) -> NDArray[np.bool_] | None:
    """The volumes for the full fit; None if their shells are too few, too close or too high."""
    bvals = gradients.bvals
    weighted = (bvals >= LOWEST_B) & (bvals <= HIGHEST_B + 2 * SHELL_GAP)
    if weighted.sum() < 12 or not determine_a_tensor(gradients.directions[weighted]):
        return None
    return weighted | gradients.is_b0 if far_enough_apart(bvals[weighted]) else None


def far_enough_apart(bvals: NDArray[np.float64]) -> bool:
    """Whether the b-values show how the decay bends, which tells a slow compartment from a fast one."""
    ordered = np.sort(bvals[bvals >= LOWEST_B])[2:-2]  # a stray volume or two are no shell
    return len(ordered) > 1 and ordered[-1] >= max(ordered[0] + FAR_ENOUGH_B, ordered[0] * FAR_ENOUGH_RATIO)


def fit_free_water(dwi: Volume, gradients: Gradients, mask: NDArray[np.bool_], threads: int = 1) -> FreeWater:
    """Both compartments where the shells allow it; else the fraction alone, from the tensor fit's volumes."""
    mask, both = np.asarray(mask, bool), two_compartment_volumes(gradients)
    used = tensor_volumes(gradients) if both is None else both
    table = gradients.subset(used)
    design, water = design_matrix(table), np.exp(-1e-3 * WATER_MD * table.bvals)
    mask = mask & (gradients.mean_b0(dwi.data) > 0)
    measured = np.nan_to_num(dwi.data[mask][:, used], posinf=0, neginf=0).astype(float, order="C")
    b0 = np.maximum(table.mean_b0(measured), 1e-30)
    measured /= b0[:, None]
    np.maximum(measured, 1e-3, out=measured)
    parts, b_values = list(chunks(len(b0), 8192)), tuple(shell.b for shell in table.shells())
    halvings = 12 if both is None else 4
    found = in_order(
        lambda part: _fixed_md_fractions(measured[part], design, water, halvings), parts, threads
    )
    fraction = np.concatenate(list(found))
    if both is None:
        return FreeWater(_as_map(fraction, mask, dwi), None, None, b_values)

    parameters = np.zeros((len(b0), 8))
    parameters[:, :3], parameters[:, 6], parameters[:, 7] = FIXED_TISSUE_MD, np.log(1 - fraction), fraction
    known = np.tile([0, PRIOR_MD, PRIOR_SD, 0, _WATER_SDS[1]], (len(b0), 1))
    some = np.arange(0, len(b0), 1 + len(b0) // 2000)
    squares = _refine(parameters[some], measured[some], design, water, known[some])[:, 0]
    known[:, 0] = np.median(b0[some] * np.sqrt(squares / (len(table) - 8))) / b0

    def refine(part: slice) -> NDArray[np.float64]:
        return _refine(parameters[part], measured[part], design, water, known[part])[:, 1:]

    variances = np.concatenate(list(in_order(refine, parts, threads)))
    lower = ~table.is_b0 & (table.bvals < (b_values[0] + b_values[-1]) / 2)
    plain_md = -1e3 * np.log(measured[:, lower].mean(axis=1)) / table.bvals[lower].mean()
    known[:, 1:3] = _local_priors(parameters[:, :3].mean(axis=1), variances[:, 0], plain_md.clip(0, 4), mask)
    known[:, 3:] = _water_priors(parameters[:, 7], variances[:, 1], mask)
    list(in_order(refine, parts, threads))
    fraction = parameters[:, 7] / (parameters[:, 7] + np.exp(parameters[:, 6].clip(-50, 50)))
    values = eigensystem(parameters)[0] * (fraction < MOSTLY_WATER)[:, None]
    fa, md = _as_map(anisotropy(values), mask, dwi), _as_map(values.mean(axis=1), mask, dwi)
    return FreeWater(_as_map(fraction, mask, dwi), fa, md, b_values)


def _local_priors(md: NDArray, variances: NDArray, plain_md: NDArray, mask: NDArray) -> NDArray[np.float64]:
    """The tissue MD that each voxel's neighbours lead one to expect, and its SD without their noise.

    Most of the fraction's error is a trade against the tissue's MD. The plain MD is free of that trade, so a
    local regression on it carries a lesion's edge into the prior, as in a guided filter (He et al. 2013).
    """
    variances = np.where(variances > 0, variances, PRIOR_SD**2)
    # Weights that followed the precision further down would favour the voxels whose fraction came out low.
    weights = 1 / np.maximum(variances, 2 * np.median(variances) + 1e-6)
    terms = [md, md**2, variances.clip(0, 1), plain_md, plain_md**2, plain_md * md]
    mean, square, noise, plain_mean, plain_square, product = _local_means(terms, weights, mask, 1.5)
    covariance = product - plain_mean * mean
    slope = covariance / (plain_square - plain_mean**2 + 0.003)
    unexplained = np.clip(square - mean**2 - slope * covariance - noise, NARROWEST_SD**2, PRIOR_SD**2)
    return np.column_stack([np.clip(mean + slope * (plain_md - plain_mean), 0.1, 1.5), np.sqrt(unexplained)])


def _water_priors(water: NDArray, variances: NDArray, mask: NDArray) -> NDArray[np.float64]:
    """The neighbours' mean water, and its SD without their noise. That is wide at a lesion or CSF."""
    water = water.clip(0, 1.5)
    terms = [water, water**2, variances.clip(0, 0.01)]
    mean, square, noise = _local_means(terms, np.ones(len(water)), mask, 1.0)
    return np.column_stack([mean, np.sqrt(np.maximum(square - mean**2 - noise, _WATER_SDS[0] ** 2))])


def _local_means(terms: list[NDArray], weights: NDArray, mask: NDArray, sigma_voxels: float) -> NDArray:
    """A row for each term: its weighted mean around each voxel of the mask."""
    moments = np.zeros((*mask.shape, 1 + len(terms)), np.float32)
    moments[mask] = weights[:, None] * np.column_stack([np.ones(len(weights)), *terms])
    sums = filter_axes(moments, [gaussian_taps(sigma_voxels)] * 3)[mask].astype(float)
    return (sums[:, 1:] / (sums[:, :1] + 1e-30)).T


def _as_map(values: NDArray, mask: NDArray[np.bool_], like: Volume) -> Volume:
    full = np.zeros(mask.shape, np.float32)
    full[mask] = values
    return like.with_data(full)


@kernel
def _normal_equations(rows: NDArray, targets: NDArray, normal: NDArray, right: NDArray) -> None:
    """Fill the lower triangle and the right-hand side. `rows` has a row for each parameter."""
    for row in range(len(right)):
        for column in range(row + 1):
            total = 0.0
            for volume in range(len(targets)):
                total += rows[row, volume] * rows[column, volume]
            normal[row, column] = total
        total = 0.0
        for volume in range(len(targets)):
            total += rows[row, volume] * targets[volume]
        right[row] = total


@kernel
def _solve_for_md(normal: NDArray, solution: NDArray) -> bool:
    """Solve for the row that takes MD from the parameters, and leave `normal` as its Cholesky factor.

    If it is singular, the row is 0 and the answer False.
    """
    regular = factorise(normal)
    for row in range(len(solution)):
        solution[row] = 1 / 3 if regular and row < 3 else 0.0
    if regular:
        substitute(normal, solution)
    return regular


@kernel
def _fixed_md_fractions(measured: NDArray, design: NDArray, water: NDArray, halvings: int) -> NDArray:
    """By bisection. With the fit's weights fixed, the tissue's MD is a weighted sum of its log signal."""
    count = len(water)
    fractions, rows, weights = np.empty(len(measured)), np.empty((7, count)), np.empty(count)
    normal, for_md = np.empty((7, 7)), np.empty(7)
    for voxel in range(len(measured)):
        signal = measured[voxel]
        for row in range(7):
            for volume in range(count):
                rows[row, volume] = signal[volume] * design[volume, row]
        _normal_equations(rows, signal, normal, for_md)
        _solve_for_md(normal, for_md)
        for volume in range(count):
            weights[volume] = 0
            for row in range(7):
                weights[volume] += for_md[row] * rows[row, volume] * signal[volume]
        low, high = 0.0, 1.0
        for _ in range(halvings):
            middle, md = (low + high) / 2, 0.0
            for volume in range(count):
                md += weights[volume] * np.log(max(signal[volume] - middle * water[volume], 1e-4))
            if md > FIXED_TISSUE_MD:
                low = middle
            else:
                high = middle
        fractions[voxel] = low
    return fractions


@kernel
def _linearise(
    parameters: NDArray,
    signal: NDArray,
    design: NDArray,
    water: NDArray,
    known: NDArray,
    slopes: NDArray,
    residuals: NDArray,
) -> float:
    """The sum of squares, the residuals and the model's derivatives. Each prior is one more measurement."""
    count, noise, weight, water_weight = len(water), known[0], known[0] / known[2], known[0] / known[4]
    for row in range(8):
        slopes[row, count] = weight / 3 if row < 3 else 0.0
        slopes[row, count + 1] = water_weight if row == 7 else 0.0
    residuals[count + 1] = water_weight * (known[3] - parameters[7])
    residuals[count] = weight * (known[1] - (parameters[0] + parameters[1] + parameters[2]) / 3)
    cost = residuals[count] ** 2 + residuals[count + 1] ** 2
    for volume in range(count):
        exponent = 0.0
        for row in range(7):
            exponent += parameters[row] * design[volume, row]
        tissue = np.exp(min(exponent, 1.0))
        clean = tissue + parameters[7] * water[volume]
        # Noise lifts a magnitude image's weak signal, which would pass for slow tissue beside more water.
        expected = np.sqrt(clean * clean + noise * noise) + 1e-30
        for row in range(7):
            slopes[row, volume] = clean / expected * tissue * design[volume, row]
        slopes[7, volume] = clean / expected * water[volume]
        residuals[volume] = signal[volume] - expected
        cost += residuals[volume] * residuals[volume]
    return cost


@kernel
def _refine(
    parameters: NDArray, measured: NDArray, design: NDArray, water: NDArray, known: NDArray
) -> NDArray:
    """Levenberg-Marquardt, in place. Returns each voxel's sum of squares, and its MD's and water's variances.

    A row of `parameters` is the tissue's tensor, the logarithm of its b0, and the water's b0.
    One of `known` is the noise's SD, then the prior mean and SD of the tissue's MD, and of the water's b0.
    """
    quality = np.empty((len(measured), 3))
    slopes, residuals = np.empty((8, len(water) + 2)), np.empty(len(water) + 2)
    normal, system, right, trial = np.empty((8, 8)), np.empty((8, 8)), np.empty(8), np.empty(8)
    for voxel in range(len(measured)):
        best, signal, damping = parameters[voxel], measured[voxel], 1e-4
        cost = _linearise(best, signal, design, water, known[voxel], slopes, residuals)
        _normal_equations(slopes, residuals, normal, right)
        for _ in range(30):
            dry = best[7] == 0
            for row in range(8):
                held = row == 7 and dry and right[7] <= 0
                for column in range(row):
                    system[row, column] = 0.0 if held else normal[row, column]
                system[row, row], trial[row] = normal[row, row] * (1 + damping), 0.0 if held else right[row]
            if not factorise(system):
                break
            substitute(system, trial)
            length = best[7] / -trial[7] if 0 < best[7] < -trial[7] else 1.0
            for row in range(8):
                trial[row] = best[row] + length * trial[row]
            if trial[7] < 1e-9:
                trial[7] = 0
            trial_cost = _linearise(trial, signal, design, water, known[voxel], slopes, residuals)
            if not trial_cost <= cost:
                damping = max(10 * damping, 1e-3)
                continue
            gain, cost, damping = cost - trial_cost, trial_cost, damping / 10
            for row in range(8):
                best[row] = trial[row]
            if gain <= 1e-3 * cost and dry == (best[7] == 0):
                break
            _normal_equations(slopes, residuals, normal, right)
        regular = _solve_for_md(normal, trial)
        quality[voxel, 0] = cost
        quality[voxel, 1] = known[voxel, 0] * known[voxel, 0] * (trial[0] + trial[1] + trial[2]) / 3
        quality[voxel, 2] = (known[voxel, 0] / normal[7, 7]) ** 2 if regular else 1.0
    return quality

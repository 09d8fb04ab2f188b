"""The unpenalised 4D spline of Sundaresan et al. (NeuroImage, 2019).

θ is a cubic B-spline with a knot at every second voxel and bin, normalised at the mask's edge,
whose coefficients (1 + tanh λ)/2 maximise the binomial likelihood. Since the basis sums to one
that is a mixture model, so EM with momentum in λ stands in for the paper's steepest descent.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import special

from smallvessel.algorithms.stats.lesion_masks import BinnedLesions
from smallvessel.algorithms.stats.splines import Basis, Floats, SpatialSpline

KNOT_STEP = 2
_TINY = 1e-12
_MAX_LOGIT = 16.0


def fit_paper_spline(
    mask: NDArray[np.bool_],
    data: BinnedLesions,
    basis: Basis,
    tolerance: float = 1e-5,
    max_steps: int = 200,
) -> Floats:
    """θ at each voxel of `mask`, as coefficients of `basis` (coefficients × voxels).

    It stops when a step gains less than `tolerance` of the log-likelihood.
    """
    space = SpatialSpline(mask, [KNOT_STEP] * 3)
    knots = space.knots_in_mask()
    coverage = space.evaluate(knots[None].astype(np.float32))
    design = basis.design(data.positions).astype(np.float32)
    # A knot with no bin in reach takes its start from the nearest bins, and keeps it.
    reach = design + 1e-6
    people = data.people[:, None]
    lesions = data.lesions.tocoo()
    where, counts = (lesions.row, lesions.col), lesions.data
    volumes = np.zeros((basis.size, *space.shape), dtype=np.float32)

    def maps(logits: Floats) -> Floats:
        volumes[:, knots] = special.expit(logits)
        return space.evaluate(volumes) / coverage

    def collect(values: Floats) -> Floats:
        return space.collect(values / coverage)[:, knots] + _TINY

    def em_step(logits: Floats) -> tuple[float, Floats]:
        theta = design @ maps(logits)
        hit = np.maximum(theta[where], _TINY)
        np.minimum(theta, 1 - 1e-6, out=theta)
        log_clear = np.log1p(-theta)
        likelihood = (data.people @ log_clear).sum(dtype=float)
        likelihood += np.sum(counts * (np.log(hit) - log_clear[where]), dtype=float)
        clear = np.subtract(1, theta, out=theta)
        absent = np.divide(people, clear, out=log_clear)
        absent[where] = (data.people[lesions.row] - counts).clip(0) / clear[where]
        lesions.data = counts / hit
        ratio = collect((lesions.T @ design).T) / collect(design.T @ absent)
        return float(likelihood), np.clip(logits + np.log(ratio), -_MAX_LOGIT, _MAX_LOGIT)

    average = (
        collect((data.lesions.T @ (reach / people)).T)
        / collect(np.ones_like(coverage))
        / reach.sum(axis=0)[:, None]
    )
    logits = guess = special.logit(np.clip(average, 1e-7, 1 - 1e-4))
    best, run = -np.inf, 0
    for _ in range(max_steps):
        likelihood, improved = em_step(guess)
        if likelihood < best and run > 1:
            guess, run = logits, 0  # the momentum overshot
            continue
        gain, best = likelihood - best, likelihood
        guess = np.clip(improved + run / (run + 3) * (improved - logits), -_MAX_LOGIT, _MAX_LOGIT)
        logits, run = improved, run + 1
        if gain < tolerance * abs(likelihood) and run > 5:
            break
    return maps(logits)

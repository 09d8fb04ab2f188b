"""Choosing the number of Gaussians: split and merge, keeping a change only if BIC improves."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np
from numpy.typing import NDArray
from scipy import special

from smallvessel.algorithms.wmh.mixture import Component, Mixture, Voxels, fit, moments, pool

_MAX_TRIALS = 40
_TRIAL_STEPS = 12
_FEWEST_VOXELS = 30

Change = tuple[float, tuple, Mixture]  # its promise, a key by which it is tried only once, and its start


def independent_share(residual: NDArray, mask: NDArray) -> float:
    """The share of voxels that count as independent, from the correlation of neighbours along each axis.

    Noise of Gaussian smoothness holds 0.9394 / FWHM independent values a voxel along an axis
    (Groves et al., NeuroImage 2011).
    """
    share = 1.0
    for axis in range(3):
        values, inside = np.moveaxis(residual, axis, 0), np.moveaxis(mask, axis, 0)
        pairs = inside[1:] & inside[:-1]
        first, second = values[1:][pairs], values[:-1][pairs]
        if first.size > 10 and first.std() > 0 and second.std() > 0:
            correlation = np.clip(np.corrcoef(first, second)[0, 1], 1e-3, 0.999)
            share *= min(1.0, 0.9394 / np.sqrt(-2 * np.log(2) / np.log(correlation)))
    return float(share)


def select_model(mixture: Mixture, voxels: Voxels, independent: float, max_gaussians: int) -> Mixture:
    """Try the most promising change until none is left. `independent` is BIC's number of observations."""

    def bic(model: Mixture, likelihood: float) -> float:
        return model.parameter_count * np.log(independent) - 2 * independent * likelihood

    mixture, likelihood = fit(mixture, voxels)
    tried: set[tuple] = set()
    for _ in range(_MAX_TRIALS):
        changes = [*_merges(mixture), *_splits(mixture, voxels, max_gaussians)]
        if not (untried := [change for change in changes if change[1] not in tried]):
            break
        _, key, start = max(untried, key=lambda change: change[0])
        tried.add(key)
        candidate, fitted = fit(start, voxels, _TRIAL_STEPS)
        if bic(candidate, fitted) < bic(mixture, likelihood):
            mixture, likelihood = fit(candidate, voxels, _TRIAL_STEPS)
    return mixture


def _exchanged(mixture: Mixture, old: list[Component], new: list[Component]) -> Mixture:
    return replace(mixture, components=(*(c for c in mixture.components if c not in old), *new))


def _gaussians(mixture: Mixture, group: tuple[bool, int]) -> list[Component]:
    return [c for c in mixture.components if c.group == group and c.mean is not None]


def _merges(mixture: Mixture) -> Iterator[Change]:
    """Of each class's closest pair. Merges have a negative promise, so they come after every split."""
    for group in sorted({component.group for component in mixture.components}):
        gaussians = _gaussians(mixture, group)
        if pairs := list(combinations(gaussians, 2)):
            pair = min(pairs, key=lambda two: _divergence(*two))
            merged = _exchanged(mixture, list(pair), [pool(list(pair))])
            yield -_divergence(*pair), ("merge", group, len(gaussians)), merged


def _divergence(first: Component, second: Component) -> float:
    """Kullback-Leibler, summed over both directions."""
    (mean_a, spread_a), (mean_b, spread_b) = first.gaussian, second.gaussian
    inverse_a, inverse_b, gap = np.linalg.inv(spread_a), np.linalg.inv(spread_b), mean_a - mean_b
    traces = np.trace(inverse_a @ spread_b + inverse_b @ spread_a) - 2 * len(gap)
    return float(traces + gap @ (inverse_a + inverse_b) @ gap) / 2


def _splits(mixture: Mixture, voxels: Voxels, max_gaussians: int) -> Iterator[Change]:
    """Of each component that holds enough voxels. Its promise is its mass times its misfit."""
    for component, share in zip(mixture.components, mixture.posteriors(voxels)[0], strict=True):
        count, mass = len(_gaussians(mixture, component.group)), float(share.sum())
        if count >= max_gaussians or mass < _FEWEST_VOXELS:
            continue
        half = replace(component, weight=component.weight / 2)
        if component.mean is None:  # a uniform gives up half its weight to a Gaussian
            mean, covariance = moments(voxels.values, share)
            parts, misfit = [half, replace(half, mean=mean, covariance=covariance + mixture.noise)], 1.0
        else:
            variances, axes = np.linalg.eigh(component.gaussian[1])
            longest = axes[:, -1] * np.sqrt(variances[-1])
            narrower = component.gaussian[1] - np.outer(longest, longest) / 4
            parts = [
                replace(half, mean=component.mean + s * longest, covariance=narrower) for s in (-0.5, 0.5)
            ]
            scores = np.dot(longest / variances[-1], voxels.values - component.mean[:, None])
            misfit = _distance_from_normal(scores, share)
        key = ("split", component.group, count, component.mean is None)
        yield mass * misfit, key, _exchanged(mixture, [component], parts)


def _distance_from_normal(scores: NDArray, weights: NDArray, bins: int = 16) -> float:
    """Kullback-Leibler divergence of weighted z-scores from the normal, over bins of equal probability."""
    counts = np.bincount(np.minimum(special.ndtr(scores) * bins, bins - 1).astype(int), weights, bins)
    return float(special.rel_entr(counts / counts.sum(), 1 / bins).sum())

"""How far the difference of two aligned scans strays where nothing has changed."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import optimize

from smallvessel.algorithms.change.alignment import AlignedPair

_SAMPLES = 30_000
_DEGREES = 6  # of the Student's t that is fitted, whose tails take what did change
_CONTRAST_ERROR = 0.08  # of a lesion's brightness above white matter
_BROAD_MM = 2.0
_PEAK_Z, _THICK_PEAK_Z = 5.0, 7.0
_SLICE_BLUR_MM = (1.4, 2.0)  # of two scans with slices of 3 mm, and of 5


@dataclass(frozen=True, eq=False)
class Difference:
    values: NDArray  # the second scan less the first
    spread: NDArray  # the standard deviation at each voxel
    flat_spread: float  # that in even tissue

    @property
    def z(self) -> NDArray:
        return self.values / self.spread


def difference_of(pair: AlignedPair, normal: NDArray) -> Difference:
    """The spread is fitted in `normal` tissue, from the edges that both scans show.

    An edge adds to it through what is left of misalignment and, across thick slices, through aliasing. An
    edge that only one scan has is a change, and adds nothing.
    """
    images = pair.images
    across = np.linalg.eigh(pair.blur)[1][:, -1].astype(np.float32)
    edges = []
    for image in images:
        slopes = np.gradient(image)
        steepness = np.asarray(sum(slope * slope for slope in slopes))
        crossing = np.square(sum(share * slope for share, slope in zip(across, slopes, strict=True)))
        edges.append([pair.smoothed(steepness, 1), pair.smoothed(crossing, 1.5)])
    terms = [np.minimum(one, other) for one, other in zip(*edges, strict=True)]
    values = images[1] - images[0]
    at = np.flatnonzero(normal)
    at = at[:: len(at) // _SAMPLES + 1]
    flat, *weights = _fit_variance(values.ravel()[at], np.stack([term.ravel()[at] for term in terms], -1))
    variance = flat + np.square(_CONTRAST_ERROR * np.maximum(np.minimum(*images) - 1, 0))
    for weight, term in zip(weights, terms, strict=True):
        variance += weight * term
    return Difference(values, np.sqrt(variance), flat**0.5)


def broad_z(pair: AlignedPair, values: NDArray, spread: NDArray, normal: NDArray, zone: NDArray) -> NDArray:
    """A difference over a few mm, against its noise in `normal` tissue or in the lesions' `zone`.

    An edge that has moved by part of a voxel adds up at that scale, while most errors of thick slices, which
    take from one side of a lesion what they give to the other, cancel.
    """
    ratio = pair.smoothed(values, _BROAD_MM) / np.sqrt(pair.smoothed(np.square(spread), _BROAD_MM))
    # Lesions may be a little noisier than normal tissue. Their quieter direction shows how much.
    sides = [abs(side) for side in (ratio[zone & (ratio > 0)], ratio[zone & (ratio < 0)])]
    among_lesions = min(float(np.median(side)) if side.size else 0 for side in sides)
    usual = max(float(np.median(abs(ratio[normal]))), 0.1)
    return ratio / (1.4826 * min(max(among_lesions, usual), 1.3 * usual))


def peak_z(pair: AlignedPair) -> float:
    """What a change must reach. Thick slices ask for more: a thin lesion can show in one cut alone."""
    thickest = np.linalg.eigvalsh(pair.blur)[-1] ** 0.5
    return float(np.interp(thickest, _SLICE_BLUR_MM, (_PEAK_Z, _THICK_PEAK_Z)))


def _fit_variance(values: NDArray, terms: NDArray) -> list[float]:
    """A constant and each term's weight. None is below what two copies of one scan should be allowed."""
    design, squares = np.c_[np.ones(len(values)), terms], np.square(values, dtype=float)

    def misfit(logarithms: NDArray) -> tuple[float, NDArray]:
        variance = design @ np.exp(logarithms)
        ratio = squares / (_DEGREES * variance)
        slope = (1 - (_DEGREES + 1) * ratio / (1 + ratio)) / variance
        cost = np.mean(np.log(variance) + (_DEGREES + 1) * np.log1p(ratio))
        return float(cost), slope @ design / len(values) * np.exp(logarithms)

    lowest = np.log([0.003**2, 0.05**2, 0.05**2])
    start = np.maximum(np.log([np.median(squares) + 1e-9, 0.02, 0.02]), lowest)
    fit = optimize.minimize(misfit, start, jac=True, method="L-BFGS-B", bounds=[(low, 5) for low in lowest])
    return [float(value) for value in np.exp(fit.x) * _DEGREES / (_DEGREES - 2)]

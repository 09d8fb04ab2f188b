"""Bring a site to the reference's effective resolution, which one voxel size alone does not do.

Scale maps match mean energies, and leave a blurred site's tracts lower at their centres, where skeleton FA is
read. The filter here is `x + weight * laplacian(x)`: a positive weight blurs and a negative one sharpens.
"""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from smallvessel.algorithms.diffusion.gradients import Gradients
from smallvessel.algorithms.harmonization.noise import projections
from smallvessel.algorithms.harmonization.rish import attenuation
from smallvessel.algorithms.image.volume import Volume

LARGEST_WEIGHT = 0.12  # at 1/7 a voxel would count no more than each neighbour
_INTERPOLATION_WEIGHT = 1 / 12  # spreads a voxel as far as linear interpolation does on average
_LARGEST_GAIN = 2.0
_FEWEST_VOXELS = 500


def _laplacian(values: NDArray, mask: NDArray[np.bool_]) -> NDArray:
    """Of each map along the fourth axis. Neighbours outside the mask do not count."""
    result = np.zeros_like(values)
    for axis in range(3):
        source, target = np.moveaxis(values, axis, 0), np.moveaxis(result, axis, 0)
        inside = np.moveaxis(mask, axis, 0)
        steps = np.diff(source, axis=0) * (inside[1:] & inside[:-1])[..., None]
        target[:-1] += steps
        target[1:] -= steps
    return result


def detail_moments(
    dwi: Volume, gradients: Gradients, mask: NDArray[np.bool_], tissue: NDArray[np.bool_], order: int
) -> list[float] | None:
    """The means of `c · Lᵏc` in tissue for k = 1, 2, 3, over that for k = 0; None if they cannot be had.

    `c` is order 2 and `L` the Laplacian. Noise would pass for detail, so its part is taken from the
    residual of the fit, which interpolation has smoothed in the same way.
    """
    deep = tissue & ndimage.binary_erosion(mask, iterations=2)
    if (found := projections(gradients, order, 2)) is None or np.count_nonzero(deep) < _FEWEST_VOXELS:
        return None
    signal = attenuation(dwi.data[mask], gradients)

    def moments(projection: NDArray) -> NDArray:
        total, field = np.zeros(4), np.zeros((*mask.shape, 1), np.float32)
        for column in (signal @ projection).T:
            field[mask, 0] = column
            once = _laplacian(field, mask)
            c, lc, llc = (values[deep, 0].astype(float) for values in (field, once, _laplacian(once, mask)))
            total += c @ c, c @ lc, lc @ lc, lc @ llc
        return total

    clean = moments(found[0]) - moments(found[1])
    return (clean[1:] / clean[0]).tolist() if clean[0] > 0 > clean[1] else None


def _roughness(moments: NDArray, weight: NDArray) -> NDArray:
    """The mean squared gradient of order 2 over its mean square, after the filter with this weight."""
    first, second, third = moments
    return -(first + 2 * weight * second + weight**2 * third) / (1 + 2 * weight * first + weight**2 * second)


def match_site(moments: Iterable[list[float] | None], wanted: float | None) -> tuple[float | None, float]:
    """A site's roughness from its controls' moments, and the weight that makes it the `wanted` one."""
    if not (known := [found for found in moments if found]):
        return None, 0.0
    mean = np.array(known).mean(axis=0)
    weights = np.linspace(-LARGEST_WEIGHT, LARGEST_WEIGHT, 241).round(3)
    weight = weights.item(np.abs(_roughness(mean, weights) - wanted).argmin()) if wanted else 0.0
    return -mean.item(0), weight


def filter_gains(features: Volume, mask: NDArray[np.bool_], weight: float) -> NDArray[np.float32]:
    """The factor on each order in each voxel that filters the orders' amplitudes, and so turns no fibre.

    Order 0 is never sharpened: its noise would widen PSMD. Order 4 is mostly noise, and is left alone.
    """
    amplitudes = np.sqrt(features.data)
    weights = np.array([max(weight, 0), weight, 0][: features.shape[3]], np.float32)
    change = weights * _laplacian(amplitudes, mask) / np.maximum(amplitudes, 1e-6)
    return np.clip(1 + change, 1 / _LARGEST_GAIN, _LARGEST_GAIN)


def filtered_features(features: Volume, mask: NDArray[np.bool_], weight: float) -> Volume:
    """What a control adds to its site's mean: its features after the filter, order 2 as if interpolated.

    Interpolation, as onto a skeleton, averages the finest detail away. Left in, that detail would pass for
    anisotropy, above all the noise that sharpening raises.
    """
    energy = features.data * filter_gains(features, mask, weight) ** 2
    amplitude = np.sqrt(energy[..., 1:2])
    energy[..., 1:2] = (amplitude + _INTERPOLATION_WEIGHT * _laplacian(amplitude, mask)) ** 2
    return features.with_data(energy)

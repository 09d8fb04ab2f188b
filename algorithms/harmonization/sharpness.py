"""Bring a site to the reference's effective resolution, which one voxel size alone does not do.

Scale maps match mean energies, and leave a blurred site's tracts lower at their centres, where skeleton FA is
read. The filter here is `x + weight * laplacian(x)`: a positive weight blurs and a negative one sharpens.
"""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from smallvessel.algorithms.diffusion.gradients import Gradients
from smallvessel.algorithms.harmonization.noise import projections
from smallvessel.algorithms.harmonization.rish import attenuation
from smallvessel.algorithms.image.volume import Volume, bounding_box

LARGEST_WEIGHT = 0.12  # at 1/7 a voxel would count no more than each neighbour
INTERPOLATION_WEIGHT = 1 / 12  # spreads a voxel as far as linear interpolation does on average
LARGEST_GAIN = 2.0
_BROAD_WEIGHT, _QUIETING_WEIGHT = 1 / 3, 0.1  # set on simulated travelling heads
_FEWEST_VOXELS = 500
_NOISE_SAMPLES = 250_000  # of the residual; more would add only time
CURVE_WEIGHTS = (0.0, 0.08, 0.16, 0.25)  # of `diffuse`, which past 0.25 would invert the finest detail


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


def diffuse(values: NDArray, mask: NDArray[np.bool_], weight: float, edge: NDArray | None = None) -> NDArray:
    """Blur by the taps `weight, 1 - 2·weight, weight` along each axis. Nothing crosses the mask's border.

    Steps between neighbours that are larger than the map `edge` are spared. So is the step on either side of
    them, which holds the edge's foot.
    """
    result = values.astype(np.float32)
    for axis in range(3 if weight else 0):
        lines, inside = np.moveaxis(result, axis, 0), np.moveaxis(mask, axis, 0)
        flow = (lines[1:] - lines[:-1]) * (inside[1:] & inside[:-1])
        if edge is not None:
            limit = np.moveaxis(edge, axis, 0)
            size = ndimage.maximum_filter1d(np.abs(flow), 3, axis=0) * 2 / (limit[1:] + limit[:-1])
            flow /= 1 + np.square(np.square(size))
        flow *= weight
        lines[:-1] += flow
        lines[1:] -= flow
    return result


def _less_noise(
    measure: Callable[[NDArray, NDArray, NDArray], NDArray],
    dwi: Volume,
    gradients: Gradients,
    mask: NDArray[np.bool_],
    tissue: NDArray[np.bool_],
    order: int,
) -> NDArray | None:
    """A quadratic `measure` of a map, its mask and its deep tissue, summed over order 2's coefficients.

    Noise would pass for detail, so its part is taken from the residual of the fit, which interpolation
    has smoothed in the same way.
    """
    box = bounding_box(mask, 1)[:3]
    mask = mask[box]
    deep = tissue[box] & ndimage.binary_erosion(mask, iterations=2)
    if (found := projections(gradients, order, 2)) is None or np.count_nonzero(deep) < _FEWEST_VOXELS:
        return None
    signal, field = attenuation(dwi.data[box][mask], gradients), np.zeros(mask.shape, np.float32)

    def total(projection: NDArray) -> NDArray:
        sums = []
        for column in (signal @ projection).T:
            field[mask] = column
            sums.append(measure(field, mask, deep))
        return np.sum(sums, axis=0)

    noise = found[1][:, -1 - _NOISE_SAMPLES // np.count_nonzero(deep) :]
    return total(found[0]) - total(noise) * found[1].shape[1] / noise.shape[1]


def detail_moments(
    dwi: Volume, gradients: Gradients, mask: NDArray[np.bool_], tissue: NDArray[np.bool_], order: int
) -> list[float] | None:
    """The means of `c · Lᵏc` in tissue for k = 1, 2, 3, over that for k = 0; None if they cannot be had.

    `c` is order 2 without its noise, and `L` the Laplacian.
    """

    def moments(field: NDArray, mask: NDArray, deep: NDArray) -> NDArray:
        once = _laplacian(field[..., None], mask)
        c, lc, llc = (x[deep].ravel().astype(float) for x in (field, once, _laplacian(once, mask)))
        return np.array([c @ c, c @ lc, lc @ lc, lc @ llc])

    clean = _less_noise(moments, dwi, gradients, mask, tissue, order)
    return (clean[1:] / clean[0]).tolist() if clean is not None and clean[0] > 0 > clean[1] else None


def roughness_curve(
    dwi: Volume, gradients: Gradients, mask: NDArray[np.bool_], tissue: NDArray[np.bool_], order: int
) -> list[float] | None:
    """The mean squared gradient of order 2 over its mean square, after each blur of `CURVE_WEIGHTS`."""

    def squares(field: NDArray, mask: NDArray, deep: NDArray) -> NDArray:
        blurred = (diffuse(field, mask, weight)[..., None] for weight in CURVE_WEIGHTS)
        pairs = ((x[deep, 0].astype(float), _laplacian(x, mask)[deep, 0]) for x in blurred)
        return np.array([(-c @ lc, c @ c) for c, lc in pairs])

    clean = _less_noise(squares, dwi, gradients, mask, tissue, order)
    return (clean[:, 0] / clean[:, 1]).tolist() if clean is not None and (clean > 0).all() else None


def relative_blur(curve: Sequence[float], reference: Sequence[float]) -> float:
    """The weight of `diffuse` that makes a site as smooth as the reference; below 0, the other way round."""
    sharper, smoother = sorted((curve, reference), key=lambda side: -side[0])
    weight = float(np.interp(-np.log(smoother[0]), np.maximum.accumulate(-np.log(sharper)), CURVE_WEIGHTS))
    return round(weight if sharper is curve else -weight, 3)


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


def at_the_tracts_scale(values: NDArray, mask: NDArray[np.bool_], weight: float) -> NDArray:
    """Blur broad detail as `diffuse` does, or undo that, with less effect on the finest, which is noise.

    A skeleton reads the highest FA across a tract, so more noise would raise it, and less lower it.
    """
    if weight >= 0:
        wide = diffuse(diffuse(values, mask, 0.25), mask, _BROAD_WEIGHT - 0.25)
        return values + weight / _BROAD_WEIGHT * (wide - values)
    quiet = diffuse(values, mask, _QUIETING_WEIGHT)
    return quiet + (1 - weight / _QUIETING_WEIGHT) * (quiet - diffuse(quiet, mask, _QUIETING_WEIGHT))


def filter_gains(
    features: Volume,
    mask: NDArray[np.bool_],
    weight: float,
    of_mean: NDArray | None = None,
    broad_weight: float | None = None,
) -> NDArray[np.float32]:
    """The factor on each order in each voxel that filters the orders' amplitudes, and so turns no fibre.

    Order 0 takes the factor `of_mean`, and order 2 `at_the_tracts_scale` with `broad_weight`. Without them,
    as in models of format 2, both get the Laplacian with `weight`, but order 0 is never sharpened: its noise
    would widen PSMD. Order 4 is mostly noise, and is left alone.
    """
    amplitudes = np.sqrt(features.data)
    weights = np.array([max(weight, 0), weight, 0][: features.shape[3]], np.float32)
    change = weights * _laplacian(amplitudes, mask) / np.maximum(amplitudes, 1e-6)
    if broad_weight is not None:
        filtered = at_the_tracts_scale(amplitudes[..., 1], mask, broad_weight)
        change[..., 1] = (filtered - amplitudes[..., 1]) / np.maximum(amplitudes[..., 1], 1e-6)
    gains = np.clip(1 + change, 1 / LARGEST_GAIN, LARGEST_GAIN)
    if of_mean is not None:
        gains[..., 0] = of_mean
    return gains


def filtered_features(features: Volume, mask: NDArray[np.bool_], gains: NDArray | float) -> Volume:
    """What a control adds to its site's mean: its features after the filter, order 2 as if interpolated.

    Interpolation, as onto a skeleton, averages the finest detail away. Left in, that detail would pass for
    anisotropy, above all the noise that sharpening raises.
    """
    energy = features.data * gains**2
    amplitude = np.sqrt(energy[..., 1:2])
    energy[..., 1:2] = (amplitude + INTERPOLATION_WEIGHT * _laplacian(amplitude, mask)) ** 2
    return features.with_data(energy)

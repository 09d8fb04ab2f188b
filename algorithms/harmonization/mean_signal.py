"""Give order 0, the mean signal, the reference's resolution, noise and b-value. All shape PSMD.

Blur spills CSF into the skeleton and lengthens MD's upper tail, noise widens both tails, and stronger
gradients stretch the whole. Scale maps only shift MD, and so match none of these. Linear sharpening would
trade blur for noise, so edges are sharpened while flat tissue is smoothed.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.diffusion.gradients import Gradients
from smallvessel.algorithms.harmonization.noise import projections
from smallvessel.algorithms.harmonization.rish import attenuation
from smallvessel.algorithms.harmonization.scales import tissue_weight
from smallvessel.algorithms.harmonization.sharpness import INTERPOLATION_WEIGHT, LARGEST_GAIN, diffuse
from smallvessel.algorithms.image.resample import smooth
from smallvessel.algorithms.image.volume import Volume, bounding_box

Blur = Callable[[NDArray], NDArray]
LARGEST_POWER = 1.25
_UNIT_AMPLITUDE = np.sqrt(4 * np.pi)  # of a signal that is 1 in every direction
_ROUNDS = 4
_DARKEST_B0 = 0.05  # of white matter's
_EDGE_SDS = 3.2  # of the steps between neighbours in white matter
_PROBE_SIZE = 0.5
_MOST_UNEVEN = 4.0  # times a scan's own unevenness
_COIL_MM = 10.0  # the SD over which the noise's level is even
_MAD_TO_SD = 1.4826
_FEWEST_VOXELS = 500


@dataclass(frozen=True)
class MeanFilter:
    weight: float  # of `diffuse`; below 0, so much blur is undone
    noise: float | None  # the level to give
    power: float = 1.0  # of `S/S0`, and so the factor on MD
    unevenness: float | None = None  # of the noise to give; without one, the scan keeps its own


def noise_samples(
    dwi: Volume, gradients: Gradients, mask: NDArray[np.bool_], order: int, power: float
) -> Volume | None:
    """Two independent maps of noise like that in order 0's amplitude; None with too few directions.

    They come from the fit's residual, and so have the scan's own spatial correlation. The scan is from
    `map_to_common_b`, which raised `S/S0` to `power`.
    """
    if (found := projections(gradients, order, 0)) is None:
        return None
    signal = attenuation(dwi.data[mask], gradients)
    residuals = signal @ (found[1][:, -2:] / np.linalg.norm(found[1][:, 0]))
    # The b0s' noise is common to every direction, and is most of the whole.
    share = 1 / signal.shape[1] + signal.mean(axis=1) ** (2 / power) / np.count_nonzero(gradients.is_b0)
    samples = np.zeros((*mask.shape, 2), np.float32)
    samples[mask] = residuals * np.sqrt(4 * np.pi * share)[:, None]
    return dwi.with_data(samples)


class _Scan:
    """Order 0's amplitude in the box around the brain, and its white matter."""

    def __init__(self, features: Volume, samples: Volume, mask: NDArray[np.bool_]) -> None:
        self.box = bounding_box(mask, 0)[:3]
        self.mask, self.amplitude = mask[self.box], np.sqrt(features.data[self.box][..., 0])
        self.samples = np.moveaxis(samples.data[self.box], -1, 0)
        tissue, anisotropy = tissue_weight(features, mask)[self.box] == 1, features.data[self.box][..., 1]
        self.white = tissue & (anisotropy > np.median(anisotropy[tissue])) if tissue.any() else tissue
        self.measurable = np.count_nonzero(self.white) >= _FEWEST_VOXELS
        self._affine = features.affine

    @cached_property
    def local_noise(self) -> NDArray:
        """The noise's level against its median. It rises with the distance from the coil."""
        sizes = np.abs(self.samples).sum(axis=0)
        sizes /= max(float(sizes[self.white].mean()), 1e-12)
        sums = np.stack([sizes * self.white, self.white], -1, dtype=np.float32)
        sums = smooth(Volume(sums, self._affine), _COIL_MM).data + 1e-3
        level = sums[..., 0] / sums[..., 1]
        return np.clip(level / np.median(level[self.white]), 0.5, 2)

    @property
    def unevenness(self) -> float:
        """The SD of that level's logarithm."""
        return float(np.log(self.local_noise[self.white]).std())

    def on_skeleton(self, noise: NDArray) -> NDArray:
        """In white matter, relative to the signal, after the interpolation that a skeleton's values get."""
        return diffuse(noise, self.mask, INTERPOLATION_WEIGHT)[self.white] / self.amplitude[self.white]

    def edge(self, values: NDArray) -> NDArray:
        """The step between neighbours above which it is taken for anatomy."""
        steps = [np.diff(values, axis=axis)[np.delete(self.white, 0, axis)] for axis in range(3)]
        return max(_EDGE_SDS * _spread(np.concatenate(steps)), 1e-6) * self.local_noise


def _spread(values: NDArray) -> float:
    return _MAD_TO_SD * float(np.median(np.abs(values)))


def measure(
    features: Volume, samples: Volume | None, mask: NDArray[np.bool_]
) -> tuple[float | None, float | None, float | None]:
    """The SD that noise gives to b·MD on the skeleton, b·MD in white matter, and the noise's unevenness."""
    if not samples or not (scan := _Scan(features, samples, mask)).measurable:
        return None, None, None
    decay = float(-np.log(np.median(scan.amplitude[scan.white]) / _UNIT_AMPLITUDE))
    noise = _spread(scan.on_skeleton(scan.samples[0] / scan.local_noise))
    return noise, decay if decay > 0 else None, scan.unevenness


def mean_gain(
    features: Volume, samples: Volume, b0: NDArray, mask: NDArray[np.bool_], goal: MeanFilter
) -> NDArray:
    """The factor on order 0 in each voxel. A scan that is already as the `goal` asks gets 1."""
    scan, gain = _Scan(features, samples, mask), np.ones(mask.shape, np.float32)
    if not scan.measurable:
        return gain
    values, noise, undone = scan.amplitude, scan.samples[0], None
    b0 = np.maximum(b0[scan.box], _DARKEST_B0 * np.median(b0[scan.box][scan.white]))
    if goal.weight > 0:
        values, noise = map(_scanner_blur(b0, scan.mask, goal.weight), (values, noise))
    elif goal.weight < 0:
        plain = partial(diffuse, mask=scan.mask, weight=-goal.weight)
        sharp, _ = _parts(b0, scan.mask, plain, scan.edge(b0))
        undone = _scanner_blur(np.clip(sharp, b0 / LARGEST_GAIN, b0 * LARGEST_GAIN), scan.mask, -goal.weight)
    edge = scan.edge(values)
    anatomy, rest = _parts(values, scan.mask, undone, edge)
    result = anatomy + rest
    if wanted := goal.noise and goal.noise / goal.power:
        # The filter is not linear, so what it does to noise is found by giving it a little more.
        shaken = _parts(values + _PROBE_SIZE * noise, scan.mask, undone, edge)
        local = scan.local_noise
        if goal.unevenness is not None:
            wanted = wanted * local ** (min(goal.unevenness / max(scan.unevenness, 1e-6), _MOST_UNEVEN) - 1)
        in_anatomy, in_rest = (
            scan.on_skeleton((after - before) / local) / _PROBE_SIZE
            for after, before in zip(shaken, (anatomy, rest), strict=True)
        )
        shares = np.linspace(0, 1, 11)
        levels = np.maximum.accumulate([_spread(in_anatomy + share * in_rest) for share in shares])
        result = anatomy + np.interp(wanted, levels, shares) * rest
        if own := _spread(scan.on_skeleton(scan.samples[1] / local)):
            lacking = np.maximum(np.square(wanted) - levels[-1] ** 2, 0)
            result += np.sqrt(lacking) / own * scan.samples[1]
    result = _UNIT_AMPLITUDE * np.maximum(result / _UNIT_AMPLITUDE, 0) ** goal.power
    ratio = np.divide(result, scan.amplitude, out=np.ones(result.shape), where=scan.amplitude > 1e-6)
    gain[scan.box] = np.clip(ratio, 1 / LARGEST_GAIN, LARGEST_GAIN)
    return gain


def _scanner_blur(b0: NDArray, mask: NDArray[np.bool_], weight: float) -> Blur:
    """What a blur of the signal does to `S/S0`: CSF, being brighter, spills further than tissue."""
    total = diffuse(b0, mask, weight)
    return lambda values: diffuse(b0 * values, mask, weight) / total


def _parts(
    values: NDArray, mask: NDArray[np.bool_], undone: Blur | None, edge: NDArray
) -> tuple[NDArray, NDArray]:
    """A sharp, smooth-sided image, and what of `values` it does not explain once it is blurred again.

    Van Cittert's deconvolution, with edge-preserving smoothing after each round.
    """
    anatomy = diffuse(values, mask, 0.25, edge)
    if undone is None:
        return anatomy, values - anatomy
    for _ in range(_ROUNDS):
        anatomy = diffuse(anatomy + values - undone(anatomy), mask, 0.25, edge)
    return anatomy, values - undone(anatomy)

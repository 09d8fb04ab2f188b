"""Giving two aligned scans one resolution, one bias field and one contrast. Each meets the other halfway."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.interpolate import make_interp_spline

from smallvessel.algorithms.change.pose import robust_fit
from smallvessel.algorithms.image.resample import resample, smooth
from smallvessel.algorithms.image.volume import Volume

Pair = tuple[NDArray, NDArray]
_THICK_MM = 1.5
_BIAS_MM, _BIAS_STEP = 10.0, 3
_FEWEST_VOXELS = 200
_HALF_TRUSTED_VOXELS = 1200
_LEFT_BY_CORES, _LEFT_BY_CORTEX = 0.002, 0.015


def with_thin_slices(scan: Volume) -> Volume:
    """A cubic spline through thick slices. Straight lines would blur more between slices than on them."""
    data, steps = scan.data, np.ones(4)
    for axis in np.flatnonzero((scan.spacing > _THICK_MM) & (np.array(scan.shape) > 3)):
        size, parts = scan.shape[axis], int(np.ceil(scan.spacing[axis] / 1.1))
        spline = make_interp_spline(np.arange(size), np.eye(size), bc_type="natural")
        weights = spline(np.arange((size - 1) * parts + 1) / parts).astype(np.float32)
        data, steps[axis] = np.moveaxis(np.moveaxis(data, axis, -1) @ weights.T, -1, axis), 1 / parts
    return Volume(np.ascontiguousarray(data), scan.affine @ np.diag(steps))


def voxel_blur(scan: Volume, pose: NDArray) -> NDArray:
    """The covariance, in mm² of the common space, of the blur that a scan's voxels stand for."""
    edges = np.linalg.solve(pose, scan.affine)[:3, :3]
    return edges @ edges.T / 12


def positive_part(matrix: NDArray) -> NDArray:
    values, axes = np.linalg.eigh(matrix)
    return (axes * np.maximum(values, 0)) @ axes.T


def blur(data: NDArray, covariance: NDArray) -> NDArray:
    """By a Gaussian of any orientation, with the covariance in voxels²."""
    shape = [fft.next_fast_len(size, real=True) for size in data.shape]
    padded = np.pad(data, [(0, new - old) for new, old in zip(shape, data.shape, strict=True)], "edge")
    waves = np.ix_(
        *(2 * np.pi * f(n) for f, n in zip((fft.fftfreq,) * 2 + (fft.rfftfreq,), shape, strict=True))
    )
    x, y, z = (wave.astype(np.float32) for wave in waves)
    c = covariance.astype(np.float32)
    exponent = (c[0, 0] * x + 2 * c[0, 1] * y) * x + c[1, 1] * y * y
    exponent = exponent + z * (2 * (c[0, 2] * x + c[1, 2] * y) + c[2, 2] * z)
    blurred = fft.irfftn(fft.rfftn(padded) * np.exp(-exponent / 2), shape)
    return np.ascontiguousarray(blurred[tuple(slice(size) for size in data.shape)])


def extra_blur(images: Pair, region: NDArray) -> NDArray:
    """How much more the second is blurred than the first, as a covariance in voxels².

    A small blur C adds ½ C : ∇²I to an image, so C is a regression of the difference on the curvatures.
    """
    mean, difference = ((images[0] + images[1]) / 2).ravel(), (images[1] - images[0]).ravel()
    inner = np.zeros(region.shape, bool)
    inner[1:-1, 1:-1, 1:-1] = region[1:-1, 1:-1, 1:-1]
    at = np.flatnonzero(inner)[::11]
    steps = (region.shape[1] * region.shape[2], region.shape[2], 1)
    terms = []
    for i, j in zip(*np.triu_indices(3), strict=True):
        a, b = steps[i], steps[j]
        if i == j:
            terms.append((mean[at + a] + mean[at - a]) / 2 - mean[at])
        else:
            terms.append((mean[at + a + b] + mean[at - a - b] - mean[at + a - b] - mean[at - a + b]) / 4)
    contrast = [np.ones(len(at)), mean[at], np.minimum(mean[at], 1.5) ** 2]
    upper = np.zeros((3, 3))
    upper[np.triu_indices(3)] = robust_fit(np.stack(terms + contrast, -1), difference[at])[:6]
    return upper + np.triu(upper, 1).T


def match_bias(images: Pair, normal: Volume) -> Pair:
    """Share out the smooth part of their ratio in `normal` tissue (Lewis and Fox, NeuroImage 2004)."""
    every = (slice(None, None, _BIAS_STEP),) * 3
    first, second = (image[every] for image in images)
    usable = normal.data[every] & (np.minimum(first, second) > 0.3)
    ratio = np.log(np.where(usable, second, 1) / np.where(usable, first, 1))
    coarse = Volume(ratio, normal.affine @ np.diag([_BIAS_STEP] * 3 + [1]))
    field = np.full_like(ratio, np.median(ratio[usable]))
    for reach in (3 * _BIAS_MM, _BIAS_MM, _BIAS_MM):
        residual = ratio - field
        weight = usable / (1 + np.square(residual / (3 * np.median(abs(residual[usable])) + 1e-6)))
        sums = smooth(coarse.with_data(np.stack([weight * residual, weight], -1)), reach).data
        field += sums[..., 0] / (sums[..., 1] + 0.01)
    gain = np.exp(resample(coarse.with_data(field / 2), normal.grid, extend=True).data)
    return images[0] * gain, images[1] / gain


def match_contrast(images: Pair, tissues: Sequence[NDArray]) -> tuple[Pair, float]:
    """Map each so that every one of `tissues` has one brightness in both. The first tissue becomes 1.

    Also returns the largest difference in a tissue's brightness that there was.
    """
    levels = np.array(
        [[np.median(image[at]) for image in images] for at in tissues if at.sum() >= _FEWEST_VOXELS]
    )
    kept = [levels[0]]
    for level in levels[1:]:  # the map must rise, and not turn on two tissues that look alike
        if all((level - other).min() > 0.08 or (level - other).max() < -0.08 for other in kept):
            kept.append(level)
    knots = np.array([[0, 0], *sorted((level for level in kept if level.min() > 0.01), key=sum)])
    # Past the brightest tissue, contrast against the first keeps its ratio: a lesion's follows the cortex's.
    top = knots[-1] - levels[0] * (knots[-1].sum() > levels[0].sum())
    knots = np.vstack([knots, knots[-1] + 1000 * top])
    goal = knots.mean(1) / levels[0].mean()
    first, second = (
        np.interp(image, own, goal).astype(np.float32) for image, own in zip(images, knots.T, strict=True)
    )
    return (first, second), float(abs(np.diff(levels / levels[0])).max())


def match_cores(images: Pair, cores: NDArray) -> tuple[Pair, float]:
    """Give the cores of lesions one contrast: 2% more of it would pass for 2% more lesion.

    Small cores count little, since blur brightens them as they grow. White matter is 1. Also returns the
    SD of the relative difference in the lesions' contrast that is left.
    """
    first, second = (image[cores] - 1 for image in images)
    bright = np.minimum(first, second) > 0.1
    if not bright.any():
        return images, _LEFT_BY_CORTEX
    trust = 1 / (1 + (_HALF_TRUSTED_VOXELS / np.count_nonzero(bright)) ** 2)
    half = float(np.median(np.log(second[bright] / first[bright]))) * trust / 2
    one, other = (
        image + np.float32(np.expm1(sign * half)) * np.maximum(image - 1, 0)
        for image, sign in zip(images, (1, -1), strict=True)
    )
    return (one, other), trust * _LEFT_BY_CORES + (1 - trust) * _LEFT_BY_CORTEX

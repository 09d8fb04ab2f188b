"""Susceptibility distortion from a gradient-echo field map, checked against the map's own magnitude image."""

from dataclasses import dataclass

import numpy as np
from dipy.segment.threshold import otsu
from numpy.typing import NDArray
from scipy import ndimage
from scipy.sparse.linalg import LinearOperator, cg

from smallvessel.algorithms.diffusion.alignment import match_information, sample_points, values_at
from smallvessel.algorithms.diffusion.interpolation import inside
from smallvessel.algorithms.diffusion.susceptibility import corrected
from smallvessel.algorithms.diffusion.unwrapping import TURN, unwrap, wraps_around
from smallvessel.algorithms.image.morphology import dilate, largest_component
from smallvessel.algorithms.image.resample import downsample, resample, sample, smooth
from smallvessel.algorithms.image.volume import Volume, bounding_box, transform_points

STIFFNESS_MM = 3.5  # the field keeps what is wider than about this
WORKING_VOXEL_MM = 3.0
# The share by which one reading of the field must fit the anatomy better than another to be preferred.
CLEAR_MARGIN = 0.04
_BINS = 24


@dataclass(frozen=True, eq=False)
class MeasuredField:
    """On the field map's grid."""

    hz: Volume
    mask: NDArray[np.bool_]
    """Where it was measured."""
    magnitude: Volume


@dataclass(frozen=True, eq=False)
class PlacedField:
    field: Volume
    """On the b0's grid, as in `susceptibility`."""
    rigid: NDArray
    """From the field map's head to the undistorted b0's."""
    sign: int
    """-1 if the anatomy shows that the field displaces against the given direction."""
    sign_is_clear: bool
    fits: bool
    """False if the b0 matches the anatomy better without it."""


def head_mask(magnitude: Volume) -> NDArray[np.bool_]:
    """Where there is signal enough for a phase. The threshold is low, since coils shade the centre."""
    signal = np.sqrt(np.clip(magnitude.data, 0, np.percentile(magnitude.data, 99)))
    if not np.ptp(signal) > 0:
        return np.zeros(signal.shape, bool)
    return largest_component(ndimage.binary_opening(np.pad(signal > otsu(signal), 1, "edge")))[
        1:-1, 1:-1, 1:-1
    ]


def field_from_phase(radians: NDArray, magnitude: Volume, mask: NDArray, echo_gap_s: float) -> MeasuredField:
    """`radians` is the later echo's phase less the earlier's."""
    phase = unwrap(radians, mask, magnitude.data)
    # The scanner tunes to the head. Half turns go too, since unsigned scales differ on where 0 lies.
    phase -= np.pi * np.round(np.median(phase[mask]) / np.pi)
    return MeasuredField(magnitude.with_data(phase * mask / (TURN * echo_gap_s)), mask, magnitude)


def field_from_hz(hz: NDArray, magnitude: Volume, mask: NDArray) -> MeasuredField:
    """Some scanners convert the phase to Hz without unwrapping it. Its range is then one turn."""
    if wraps_around(hz, mask):
        period = float(np.ptp(hz))
        return field_from_phase(hz * (TURN / period), magnitude, mask, 1 / period)
    return MeasuredField(magnitude.with_data(hz * mask), mask, magnitude)


def smooth_and_extend(measured: MeasuredField) -> Volume:
    """A thin plate through the measurements. Unlike a blur, it keeps the slope at the brain's edge."""
    hz, mask, magnitude = measured.hz, measured.mask, measured.magnitude.data
    weights = mask * np.minimum(magnitude / np.median(magnitude[mask]), 1) ** 2
    box = bounding_box(mask, 12 / hz.spacing)
    sums = hz.with_data(np.stack([hz.data * weights, weights], axis=-1).astype(np.float32)).cropped(box)
    if sums.spacing.min() < 0.8 * WORKING_VOXEL_MM:
        sums = downsample(sums, np.maximum(sums.spacing, WORKING_VOXEL_MM))
    weights, spacing = sums.data[..., 1] * (sums.data[..., 1] > 0.05), sums.spacing
    nearest = ndimage.distance_transform_edt(weights == 0, spacing, False, True)
    values = (sums.data[..., 0] / np.maximum(sums.data[..., 1], 1e-6))[tuple(nearest)]
    field = ndimage.median_filter(values, footprint=ndimage.generate_binary_structure(3, 1))
    # Vessels, fat and voxels that were unwrapped wrongly stand out from their neighbours.
    departure = np.abs(values - field)
    weights = weights / (1 + (departure / (6 * departure[weights > 0].mean() + 1e-3)) ** 4)

    def curvature(array: NDArray) -> NDArray:
        steps = (STIFFNESS_MM / spacing) ** 2
        bends = (ndimage.correlate1d(array, s * np.array([1, -2, 1]), a) for a, s in enumerate(steps))
        return np.asarray(sum(bends))

    def normal(flat: NDArray) -> NDArray:
        array = flat.reshape(weights.shape)
        return (weights * array + curvature(curvature(array))).ravel()

    system = LinearOperator((weights.size,) * 2, normal, dtype=np.float32)
    start = smooth(sums.with_data(field), WORKING_VOXEL_MM).data.ravel()
    solved = cg(system, (weights * values).ravel(), start, rtol=1e-4, maxiter=60)[0]
    return sums.with_data(solved.reshape(weights.shape).astype(np.float32))


def covered_share(measured: MeasuredField, brain: Volume) -> float:
    """Of the DWI's brain, how much lies in or beside the field map's head, as the headers place them."""
    near = measured.hz.with_data(dilate(measured.mask, 8.0, measured.hz.spacing))
    return float(sample(near, sample_points(brain, 5000), order=0).mean())


def place_field(
    measured: MeasuredField, images: list[Volume], mask: NDArray, direction: NDArray, mm_per_hz: float
) -> PlacedField:
    """Align the map to the DWI, with each sign of the field and without it, and compare the three.

    `images` are the mean b0 and the mean weighted image, and `mask` is their brain. The given
    `direction` stands unless the anatomy clearly prefers its opposite.
    """
    b0, hz = images[0], smooth_and_extend(measured)
    shift = hz.with_data(hz.data * np.float32(mm_per_hz))
    points = sample_points(b0.with_data(dilate(mask, 8.0, b0.spacing)), 40000)
    points = points[inside(measured.magnitude.grid, points, 0)]
    anatomy, _ = values_at(smooth(measured.magnitude, 1.5), points)
    coarse, _ = values_at(smooth(measured.magnitude, 4.0), points[::2])
    start = match_information(smooth(b0, 4.0), points[::2], coarse)
    shifts = sample(shift, points, extend=True)
    centre = float(np.median(shifts))
    # Signs differ only where the field is strong.
    telling = np.abs(shifts - centre) >= np.percentile(np.abs(shifts - centre), 75)
    readings = {}
    for sign in (1, -1, 0):
        rigid = start.copy()
        rigid[:3, 3] -= sign * centre * direction
        for _ in range(2):
            field = resample(Volume(sign * shift.data, rigid @ shift.affine), b0.grid, extend=True)
            rigid = match_information(smooth(corrected(b0, field, direction), 1.5), points, anatomy, rigid)
        field = resample(Volume(sign * shift.data, rigid @ shift.affine), b0.grid, extend=True)
        there = transform_points(rigid, points[telling])
        undistorted = (values_at(smooth(corrected(i, field, direction), 1.5), there)[0] for i in images)
        readings[sign] = sum(_information(anatomy[telling], values) for values in undistorted), field, rigid
    fit = {sign: reading[0] for sign, reading in readings.items()}
    clear = max(fit[1], fit[-1]) > (1 + CLEAR_MARGIN) * min(fit[1], fit[-1])
    sign = -1 if clear and fit[-1] > fit[1] else 1
    return PlacedField(*readings[sign][1:], sign, clear, fit[0] < (1 + CLEAR_MARGIN) * fit[sign])


def _information(first: NDArray, second: NDArray) -> float:
    """Mutual information, in nats."""
    x, y = (np.minimum(values, np.percentile(values, 99)) for values in (first, second))
    joint = ndimage.gaussian_filter(np.histogram2d(x, y, _BINS)[0], 0.7) / len(first) + 1e-12
    return float((joint * np.log(joint / np.outer(joint.sum(axis=1), joint.sum(axis=0)))).sum())

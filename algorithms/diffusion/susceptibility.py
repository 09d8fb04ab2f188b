"""Susceptibility distortion, from a reversed b0 or against a T1w.

A field holds, at each point of the undistorted head, how many mm along the series' phase-encoding
direction that point was displaced.
"""

import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.diffusion.alignment import (
    Model,
    match_information,
    match_intensities,
    sample_points,
    values_at,
)
from smallvessel.algorithms.diffusion.field_solver import solve_field, unwarp
from smallvessel.algorithms.diffusion.interpolation import inside
from smallvessel.algorithms.diffusion.masking import local_mean
from smallvessel.algorithms.image.morphology import dilate
from smallvessel.algorithms.image.resample import downsample, resample, sample, smooth
from smallvessel.algorithms.image.volume import Grid, Volume, bounding_box, transform_points

PAIR_LEVELS_MM = (10.0, 6.0, 4.0, 2.5)
PAIR_SMOOTHNESS = 0.15
T1W_LEVELS_MM = (10.0, 6.0, 6.0, 4.0, 4.0)
T1W_SMOOTHNESS = 0.3


def _voxel_axis(grid: Grid, direction: NDArray) -> tuple[int, float]:
    """The voxel axis that a direction runs along, and 1 or -1 for which way."""
    cosines = direction @ grid.affine[:3, :3] / grid.spacing
    axis = int(np.argmax(np.abs(cosines)))
    return axis, float(np.sign(cosines[axis]))


def corrected(image: Volume, field: Volume, direction: NDArray) -> Volume:
    """An image without its distortion, on its own grid. `direction` may be scaled for a longer readout."""
    axis, _ = _voxel_axis(image.grid, direction)
    along = direction @ image.affine[:3, axis] / image.spacing[axis]
    shift = along * resample(field, image.grid, extend=True).data
    values, _, jacobian = unwarp(image.data, shift, axis, image.spacing[axis])
    return image.with_data((values * jacobian).astype(np.float32))


def _at_level(image: Volume, level_mm: float) -> Volume:
    return downsample(smooth(image, level_mm / 4), np.maximum(image.spacing, level_mm))


def align_alike(fixed: Volume, moving: Volume, mask: NDArray, start: NDArray | None = None) -> NDArray:
    """The rigid matrix from one b0's points to another's."""
    points = sample_points(fixed.with_data(dilate(mask, 6.0, fixed.spacing)), 20000)
    model = Model(points.mean(axis=0, dtype=float))
    parameters = model.rigid_parameters(np.eye(4) if start is None else start)
    for sigma in (8.0, 4.0, 2.0) if start is None else (2.0,):
        target, within = values_at(smooth(fixed, sigma), points)
        parameters = match_intensities(
            smooth(moving, sigma), points, target, model, parameters, weights=within
        )
    return model.matrix(parameters)


def field_from_pair(
    b0: Volume,
    reverse: Volume,
    mask: NDArray,
    direction: NDArray,
    reverse_shift: NDArray,
    sloppy: bool = False,
) -> tuple[Volume, NDArray]:
    """The field, and the rigid matrix from the head in `b0` to the head in `reverse`.

    `reverse_shift` is where the reversed scan moves a point that `b0` moves by 1 mm along `direction`.
    """
    axis, sign = _voxel_axis(b0.grid, direction)
    ratio = float(reverse_shift @ direction)
    points = b0.grid.points()
    rigid = align_alike(b0, reverse, mask)
    field = b0.with_data(np.zeros(b0.shape, np.float32))
    for number, level in enumerate(PAIR_LEVELS_MM[: 3 if sloppy else None]):
        if number:  # distortion passes for motion at first, so look again as it is removed
            moved = Volume(field.data, rigid @ field.affine)
            pair = corrected(b0, field, direction), corrected(reverse, moved, reverse_shift)
            rigid = align_alike(*pair, mask, rigid)
        there = transform_points(rigid, points)
        other, shared = sample(reverse, there, order=3, extend=True), inside(reverse.grid, there)
        scale = float(np.median(b0.data[mask]))
        near = shared & dilate(mask, 10.0, b0.spacing)
        first = _at_level(b0.with_data(b0.data / scale), level)
        second = _at_level(b0.with_data(other * b0.data[near].sum() / other[near].sum() / scale), level)
        weights = resample(b0.with_data(shared), first.grid, extend=True).data
        start = sign * resample(field, first.grid, extend=True).data
        shift = solve_field(
            [(first.data, second.data)], ratio, weights, start, first.grid, axis, PAIR_SMOOTHNESS
        )
        field = first.with_data(sign * shift)
    return field, rigid


def align_to_anatomy(b0: Volume, anatomy: Volume, brain: Volume, start: NDArray) -> NDArray:
    """The rigid matrix from points of a T1w or FLAIR to the b0."""
    points = sample_points(brain, 40000)
    rigid = start
    for sigma in (4.0, 1.5):
        fixed, _ = values_at(smooth(anatomy, sigma), points)
        rigid = match_information(smooth(b0, sigma), points, fixed, rigid)
    return rigid


def near_brain(anatomy: Volume, brain: Volume) -> tuple[Volume, Volume]:
    """An anatomical image and its mask, cut down to the brain's surroundings and to what a DWI can show."""
    box = bounding_box(resample(brain, anatomy.grid, order=0).data, 20 / anatomy.spacing)
    image = downsample(anatomy.cropped(box), 1.6)
    return image, image.with_data(resample(brain, image.grid).data > 0.5)


def field_from_t1w(
    images: list[Volume], t1w: Volume, brain: Volume, direction: NDArray, start: NDArray, sloppy: bool = False
) -> tuple[Volume, NDArray]:
    """The field, and the rigid matrix from the T1w to the undistorted DWI, starting from `start`.

    `images` are the mean b0 and the mean weighted image. The T1w is given the contrast of each,
    by regression on the share that each band of its intensities has in a DWI voxel.
    """
    b0 = images[0]
    axis, sign = _voxel_axis(b0.grid, direction)
    bands = smooth(_intensity_bands(t1w, brain), 0.3 * float(b0.spacing.mean()))
    around = brain.with_data(dilate(brain.data, 8.0, brain.spacing))
    points = sample_points(brain, 40000)
    fixed, _ = values_at(smooth(t1w, 1.5), points)
    rigid = align_to_anatomy(b0, t1w, brain, start)
    field = b0.with_data(np.zeros(b0.shape, np.float32))
    for level in T1W_LEVELS_MM[: 3 if sloppy else None]:
        coarse = [_at_level(image, level) for image in images]
        grid = coarse[0].grid
        there = transform_points(np.linalg.inv(rigid), grid.points())
        blur = np.sqrt((level / 4) ** 2 + max(level**2 - b0.spacing.mean() ** 2, 0) / 2.355**2)
        shares, region = sample(smooth(bands, blur), there, extend=True), sample(around, there, order=0)
        pairs, weights = [], region.astype(float)
        for image in coarse:
            scaled = image.with_data(image.data / image.data[region].mean())
            current = corrected(scaled, field, direction)
            expected = _imitate(shares, current, region)
            # Lesions, and signal that is lost rather than moved, must not bend the field.
            misfit = (current.data - expected) ** 2
            weights /= np.sqrt(1 + misfit / (4 * misfit[region].mean()))
            pairs.append((scaled.data, expected))
        previous = sign * resample(field, grid, extend=True).data
        shift = solve_field(pairs, 0.0, weights, previous, grid, axis, T1W_SMOOTHNESS, iterations=3)
        field = Volume(sign * shift, grid.affine)
        rigid = match_information(smooth(corrected(b0, field, direction), 1.5), points, fixed, rigid)
    return field, rigid


def _intensity_bands(t1w: Volume, brain: Volume) -> Volume:
    """Soft memberships of five intensity bands in the brain and two outside it."""
    low, high = np.percentile(t1w.data[brain.data], [2, 95])
    scaled = np.clip((t1w.data - low) / (high - low), 0, 1)
    within = [np.maximum(1 - np.abs(4 * scaled - band), 0) * brain.data for band in range(5)]
    return t1w.with_data(np.stack([*within, scaled * ~brain.data, (1 - scaled) * ~brain.data], axis=-1))


def _imitate(shares: NDArray, image: Volume, region: NDArray) -> NDArray:
    """The mix of bands, times a smooth gain, that is most like the image."""
    gain = np.ones(image.shape)
    for _ in range(2):
        mix = shares @ np.linalg.lstsq(shares[region] * gain[region, None], image.data[region], rcond=None)[0]
        mix = np.maximum(mix, 0.01)
        gain = local_mean(image, region, 25.0) / local_mean(image.with_data(mix), region, 25.0)
    return mix * gain

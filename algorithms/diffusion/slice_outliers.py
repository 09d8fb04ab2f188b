"""Slices that lost signal because the head moved while they were encoded (Andersson et al. 2016)."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.diffusion.alignment import values_at
from smallvessel.algorithms.diffusion.prediction import leave_one_out
from smallvessel.algorithms.diffusion.series import Series
from smallvessel.algorithms.image.volume import Volume, transform_points

DROPOUT_SDS = 4.0
SMALLEST_LOSS = 0.1
SMALLEST_AREA_MM2 = 1500
FEWEST_VOLUMES = 10


def find_dropouts(series: Series, mask: Volume) -> NDArray[np.bool_]:
    """A volumes × slices table of the slices that are far darker than the other volumes predict."""
    axis = series.slice_axis
    found = np.zeros((len(series.gradients), series.dwi.shape[axis]), bool)
    # Every slice, and about one voxel in 6 mm within it.
    strides = np.maximum(np.rint(6 / mask.spacing).astype(int), 1)
    strides[axis] = 1
    voxels = np.argwhere(mask.data[:: strides[0], :: strides[1], :: strides[2]]) * strides
    fewest = SMALLEST_AREA_MM2 / np.delete(strides * mask.spacing, axis).prod()
    points = transform_points(mask.affine, voxels.astype(float))
    for shell in series.gradients.shells():
        if len(shell.indices) < FEWEST_VOLUMES:
            continue
        images = [series.volume(index) for index in shell.indices]
        matrices = [series.transform(index) for index in shell.indices]
        weights = leave_one_out(series.head_gradients().directions[shell.indices])
        ratios = np.full((len(images), found.shape[1]), np.nan)
        for row, image in enumerate(images):
            # The voxels of this volume itself, since interpolation would blur a slice into its neighbours.
            own = np.rint(transform_points(np.linalg.inv(image.affine) @ matrices[row], points)).astype(int)
            own = own[((own >= 0) & (own < image.shape)).all(axis=1)]
            at = transform_points(np.linalg.inv(matrices[row]) @ image.affine, own.astype(np.float32))
            expected, within = _predict(images, matrices, weights[row], at)
            slices = own[within, axis]
            seen = np.bincount(slices, image.data[tuple(own[within].T)], found.shape[1])
            total = np.bincount(slices, expected[within], found.shape[1])
            enough = (np.bincount(slices, minlength=found.shape[1]) >= fewest) & (total > 0)
            if enough.any():
                ratios[row, enough] = seen[enough] / total[enough]
        if np.isfinite(ratios).any():
            found[shell.indices] = _far_below_one(ratios)
    return found


def _far_below_one(ratios: NDArray) -> NDArray[np.bool_]:
    """The spread is that of the slice, where it exceeds that of all: small slices are noisier."""
    measured = np.isfinite(ratios)
    losses = np.where(measured, np.nanmedian(ratios) - ratios, 0)
    spreads = [
        np.median(np.abs(loss[valid])) if valid.any() else 0
        for loss, valid in zip(losses.T, measured.T, strict=True)
    ]
    spread = 1.4826 * np.maximum(spreads, np.median(np.abs(losses[measured])))
    return losses > np.maximum(DROPOUT_SDS * spread, SMALLEST_LOSS)


def _predict(
    images: list[Volume], matrices: list[NDArray], weights: NDArray, points: NDArray
) -> tuple[NDArray, NDArray]:
    """The weighted sum of the images at points of the first b0, and where most of them have data."""
    total, covering = np.zeros(len(points)), np.zeros(len(points))
    for image, matrix, weight in zip(images, matrices, weights, strict=True):
        values, within = values_at(image, points, matrix)
        total += weight * values
        covering += within
    return total, covering > 0.25 * len(images)


def replace_dropouts(series: Series, dropouts: NDArray[np.bool_]) -> Series:
    """Put in each such slice its prediction from the volumes that are sound there."""
    if not dropouts.any():
        return series
    data, axis = series.dwi.data.copy(), series.slice_axis
    world = series.dwi.grid.points()
    directions = series.head_gradients().directions
    for shell in series.gradients.shells():
        images = {index: series.volume(index) for index in shell.indices}
        for index in shell.indices:
            for position in np.flatnonzero(dropouts[index]):
                sound = [other for other in shell.indices if not dropouts[other, position]]
                if len(sound) < 6:
                    continue
                plane = np.take(world, position, axis)
                points = transform_points(np.linalg.inv(series.transform(index)), plane.reshape(-1, 3))
                weights = leave_one_out(directions[[index, *sound]])[0, 1:]
                matrices = [series.transform(other) for other in sound]
                expected, _ = _predict([images[other] for other in sound], matrices, weights, points)
                np.moveaxis(data[..., index], axis, 0)[position] = np.maximum(expected, 0).reshape(
                    plane.shape[:2]
                )
    return replace(series, dwi=series.dwi.with_data(data))

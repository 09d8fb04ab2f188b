"""Moving a volume between grids of the same world space."""

import numpy as np
from nibabel import orientations
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

from smallvessel.algorithms.image.volume import Grid, Volume, transform_points


def to_canonical(volume: Volume) -> Volume:
    """Reorder and flip the axes to the nearest of RAS+, without interpolation."""
    turn = orientations.io_orientation(volume.affine)
    data = np.ascontiguousarray(orientations.apply_orientation(volume.data, turn))
    return Volume(data, volume.affine @ orientations.inv_ornt_aff(turn, volume.shape[:3]))


def from_canonical(data: NDArray, stored_affine: NDArray) -> NDArray:
    """Undo `to_canonical` for an array on the canonical grid of an image with this affine."""
    canonical = orientations.axcodes2ornt("RAS")
    turn = orientations.ornt_transform(canonical, orientations.io_orientation(stored_affine))
    return orientations.apply_orientation(data, turn)


def regrid(grid: Grid, spacing: ArrayLike) -> Grid:
    """A grid with the same axes, centre and field of view, and another voxel size in mm."""
    step = np.asarray(spacing, float) / grid.spacing
    shape = np.maximum(np.ceil(np.array(grid.shape) / step - 1e-3), 1)
    scaling = np.diag([*step, 1.0])
    scaling[:3, 3] = (np.array(grid.shape) - 1) / 2 - step * (shape - 1) / 2
    return Grid(tuple(int(n) for n in shape), grid.affine @ scaling)


def sample(volume: Volume, points: NDArray, order: int = 1, extend: bool = False) -> NDArray:
    """Values at world points of shape (..., 3).

    Edge voxels hold their value to their outer face. Beyond it lies 0, or the edge's value if `extend`.
    Order 0 keeps the data type; the others give float32.
    """
    indices = np.moveaxis(transform_points(np.linalg.inv(volume.affine), points), -1, 0)
    kind = volume.data.dtype if order == 0 else np.dtype(np.float32)
    channels = volume.data.reshape(*volume.shape[:3], -1)
    values = np.empty((*points.shape[:-1], channels.shape[-1]), kind)
    for channel in range(channels.shape[-1]):
        source = np.ascontiguousarray(channels[..., channel], kind)
        values[..., channel] = ndimage.map_coordinates(source, indices, order=order, mode="nearest")
    if not extend:
        for along, size in zip(indices, volume.shape[:3], strict=True):
            values[(along < -0.5001) | (along > size - 0.4999)] = 0
    return values.reshape(points.shape[:-1] + volume.shape[3:])


def resample(volume: Volume, grid: Grid, order: int = 1, extend: bool = False) -> Volume:
    """Interpolate onto another grid. See `sample` for edges and types, and `downsample` to go coarser."""
    if volume.grid.matches(grid):
        return Volume(volume.data if order == 0 else volume.data.astype(np.float32), grid.affine)
    return Volume(sample(volume, grid.points(), order, extend), grid.affine)


def smooth(volume: Volume, sigma_mm: ArrayLike) -> Volume:
    """Gaussian smoothing of each channel, with the width in mm."""
    sigma = [*(np.asarray(sigma_mm) / volume.spacing), *[0] * (volume.data.ndim - 3)]
    data = volume.data.astype(np.float32, copy=False)
    return volume.with_data(ndimage.gaussian_filter(data, sigma, mode="nearest", truncate=3))


def downsample(volume: Volume, spacing: ArrayLike) -> Volume:
    """Resample to another voxel size, first smoothing away what that size cannot hold."""
    excess = np.maximum(np.square(spacing) - volume.spacing**2, 0)
    return resample(smooth(volume, np.sqrt(excess) / 2.355), regrid(volume.grid, spacing), extend=True)

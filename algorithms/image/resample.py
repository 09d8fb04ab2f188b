"""Moving a volume between grids of the same world space."""

import numpy as np
from nibabel import orientations
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

from smallvessel.algorithms.image.volume import Grid, Volume, contiguous
from smallvessel.algorithms.image.voxel_kernels import (
    filter_axes,
    gaussian_taps,
    interpolate_axis,
    is_beyond,
    locate,
    nearest_voxels,
    trilinear,
)

_SLAB_VOXELS = 2**19


def to_canonical(volume: Volume) -> Volume:
    """Reorder and flip the axes to the nearest of RAS+, without interpolation."""
    turn = orientations.io_orientation(volume.affine)
    data = contiguous(orientations.apply_orientation(volume.data, turn))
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
    rows = np.ascontiguousarray(points.reshape(-1, 3), np.result_type(points.dtype, np.float32))
    indices, beyond = locate(rows, np.linalg.inv(volume.affine).astype(rows.dtype), volume.shape[:3])
    channels = volume.data.reshape(*volume.shape[:3], -1)
    if order == 0:
        values = channels.reshape(-1, channels.shape[3]).take(nearest_voxels(indices, volume.shape[:3]), 0)
    elif order == 1:
        values = trilinear(np.ascontiguousarray(channels, np.float32), indices.astype(np.float32, copy=False))
    else:
        each = np.moveaxis(channels, -1, 0).astype(np.float32)
        values = np.stack(
            [ndimage.map_coordinates(c, indices.T, order=order, mode="nearest") for c in each], -1
        )
    if not extend:
        values[beyond] = 0
    return values.reshape(points.shape[:-1] + volume.shape[3:])


def resample(volume: Volume, grid: Grid, order: int = 1, extend: bool = False) -> Volume:
    """Interpolate onto another grid. See `sample` for edges and types, and `downsample` to go coarser."""
    if volume.grid.matches(grid):
        return Volume(volume.data if order == 0 else volume.data.astype(np.float32), grid.affine)
    if order == 1 and (lines := _parallel_lines(volume.grid, grid)):
        data = volume.data
        # Interpolation along the last axis is slow, so it comes when the array is smallest.
        for axis in (2, 1, 0) if np.prod(grid.shape) > np.prod(data.shape[:3]) else (0, 1, 2):
            at, size = lines[axis], data.shape[axis]
            data = interpolate_axis(data, axis, at)
            if not extend:
                np.moveaxis(data, axis, 0)[is_beyond(at, size)] = 0
        return Volume(data, grid.affine)
    # In slabs: the coordinates of a whole fine grid take ten times the memory of the result.
    step = max(_SLAB_VOXELS // (grid.shape[1] * grid.shape[2]), 1) if order < 2 else grid.shape[0]
    volume = volume.with_data(np.ascontiguousarray(volume.data, np.float32 if order else None))
    rest = tuple(slice(0, size) for size in grid.shape[1:])
    slabs = (
        grid.cropped((slice(at, min(at + step, grid.shape[0])), *rest))
        for at in range(0, grid.shape[0], step)
    )
    return Volume(
        np.concatenate([sample(volume, slab.points(), order, extend) for slab in slabs]), grid.affine
    )


def _parallel_lines(source: Grid, target: Grid) -> list[NDArray] | None:
    """Along each axis, the source's indices of the target's voxels. None unless their axes are parallel."""
    matrix = np.linalg.solve(source.affine, target.affine)
    if abs(matrix[:3, :3] * (1 - np.eye(3))).max() > 1e-7:
        return None
    return [matrix[axis, axis] * np.arange(size) + matrix[axis, 3] for axis, size in enumerate(target.shape)]


def smooth(volume: Volume, sigma_mm: ArrayLike) -> Volume:
    """Gaussian smoothing of each channel, with the width in mm."""
    taps = [gaussian_taps(sigma) for sigma in np.asarray(sigma_mm) / volume.spacing]
    return volume.with_data(filter_axes(volume.data, taps))


def downsample(volume: Volume, spacing: ArrayLike) -> Volume:
    """Resample to another voxel size, first smoothing away what that size cannot hold."""
    excess = np.maximum(np.square(spacing) - volume.spacing**2, 0)
    sigmas, grid = np.sqrt(excess) / 2.355, regrid(volume.grid, spacing)
    if volume.grid.matches(grid) or not (lines := _parallel_lines(volume.grid, grid)):
        return resample(smooth(volume, sigmas), grid, extend=True)
    data = volume.data
    for axis, (at, sigma) in enumerate(zip(lines, sigmas / volume.spacing, strict=True)):
        taps = [np.ones(1)] * axis + [gaussian_taps(sigma)]
        data = interpolate_axis(filter_axes(data, taps), axis, at)
    return Volume(data, grid.affine)

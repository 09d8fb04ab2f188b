"""An image in memory, and the grid that it lies on."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

_BLOCK = 8  # slices of a series that are copied at once


@dataclass(frozen=True, eq=False)
class Grid:
    """A lattice of voxels. `affine` takes voxel indices to RAS+ millimetres."""

    shape: tuple[int, ...]
    affine: NDArray

    @property
    def spacing(self) -> NDArray:
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def voxel_ml(self) -> float:
        return float(abs(np.linalg.det(self.affine[:3, :3]))) / 1000

    def matches(self, other: "Grid") -> bool:
        """Whether both are the same lattice, to the precision of a NIfTI header."""
        return tuple(self.shape) == tuple(other.shape) and np.allclose(self.affine, other.affine, atol=1e-3)

    def points(self) -> NDArray[np.float32]:
        """World coordinates of every voxel, with shape (*shape, 3)."""
        points = np.empty((*self.shape, 3), np.float32)
        i, j, k = np.ogrid[: self.shape[0], : self.shape[1], : self.shape[2]]
        for axis, row in enumerate(self.affine[:3]):
            points[..., axis] = row[0] * i + row[1] * j + row[3]
            points[..., axis] += row[2] * k
        return points

    def cropped(self, box: tuple[slice, ...]) -> "Grid":
        """The part of the grid inside a box of slices with explicit bounds."""
        affine = self.affine.copy()
        affine[:, 3] = self.affine @ [*(part.start for part in box), 1]
        return Grid(tuple(part.stop - part.start for part in box), affine)


@dataclass(frozen=True, eq=False)
class Volume:
    """Voxel values on a grid. A fourth axis, if there is one, holds channels."""

    data: NDArray
    affine: NDArray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.data.shape

    @property
    def grid(self) -> Grid:
        return Grid(self.data.shape[:3], self.affine)

    @property
    def spacing(self) -> NDArray:
        return self.grid.spacing

    @property
    def voxel_ml(self) -> float:
        return self.grid.voxel_ml

    def with_data(self, data: NDArray) -> "Volume":
        return Volume(data, self.affine)

    def cropped(self, box: tuple[slice, ...]) -> "Volume":
        return Volume(self.data[box], self.grid.cropped(box).affine)


def transform_points(affine: NDArray, points: NDArray) -> NDArray:
    """Apply a 4×4 matrix to points of shape (..., 3), keeping float32 as float32."""
    matrix = affine.astype(np.result_type(points.dtype, np.float32))
    moved = points.reshape(-1, 3) @ matrix[:3, :3].T
    for axis in range(3):  # broadcasting along rows of three is several times slower
        moved[:, axis] += matrix[axis, 3]
    return moved.reshape(points.shape)


def contiguous(data: NDArray) -> NDArray:
    """`np.ascontiguousarray`, piece by piece where it transposes, so that the cache holds what it reads."""
    if data.flags.c_contiguous:
        return np.ascontiguousarray(data)
    if data.ndim >= 4 and data.shape[3] >= _BLOCK:
        copy = np.empty(data.shape, data.dtype)
        for row in range(data.shape[1]):
            for start in range(0, data.shape[2], _BLOCK):
                copy[:, row, start : start + _BLOCK] = data[:, row, start : start + _BLOCK]
        return copy
    if data.ndim != 3 or (run := int(np.abs(data.strides).argmin())) == 2:
        return np.ascontiguousarray(data)
    copy = np.empty(data.shape, data.dtype)
    for target, source in zip(np.moveaxis(copy, 1 - run, 0), np.moveaxis(data, 1 - run, 0), strict=True):
        target[...] = source
    return copy


def bounding_box(mask: NDArray, margin: int | NDArray = 0) -> tuple[slice, ...]:
    """The slices that hold a mask's voxels, widened by `margin` voxels. An empty mask gives everything."""
    box = []
    for axis, pad in enumerate(np.broadcast_to(np.ceil(margin).astype(int), mask.ndim)):
        filled = np.flatnonzero(mask.any(axis=tuple(a for a in range(mask.ndim) if a != axis)))
        first, last = (filled[0], filled[-1]) if filled.size else (0, mask.shape[axis])
        box.append(slice(int(max(first - pad, 0)), int(min(last + 1 + pad, mask.shape[axis]))))
    return tuple(box)

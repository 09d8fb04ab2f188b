"""Masks and skeletons are nearly all zeros, and a cohort has thousands: read only what is not zero."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from nibabel import orientations
from numpy.typing import NDArray

from smallvessel.algorithms.image.volume import Grid
from smallvessel.interfaces.io.images import open_image, read_voxels, world_affine


@dataclass(frozen=True)
class SparseVolume:
    """The finite, non-zero `values` of an image, at `index` (3 × voxels) on `grid`."""

    grid: Grid
    index: NDArray[np.intp]
    values: NDArray[np.float32]


def canonical_grid(path: str | Path) -> Grid:
    """The grid of `load_volume(path)`, from the header alone."""
    image = open_image(path)
    return _reoriented(image.shape[:3], world_affine(image))[0]


def load_sparse(path: str | Path) -> SparseVolume:
    """What `load_volume` gives, without its passes over the whole array."""
    image = open_image(path)
    flat = read_voxels(path).ravel("F")
    where = np.flatnonzero(flat != 0)
    where = where[np.isfinite(flat[where])]
    shape = image.shape[:3]
    grid, turn = _reoriented(shape, world_affine(image))
    index = np.empty((3, len(where)), dtype=np.intp)
    for stored, length, (axis, sign) in zip(
        np.unravel_index(where, shape, order="F"), shape, turn, strict=True
    ):
        index[axis] = stored if sign > 0 else length - 1 - stored
    return SparseVolume(grid, index, flat[where].astype(np.float32))


def _reoriented(shape: tuple[int, ...], affine: NDArray) -> tuple[Grid, NDArray]:
    turn = orientations.io_orientation(affine).astype(int)
    turned = tuple(int(shape[axis]) for axis in np.argsort(turn[:, 0]))
    return Grid(turned, affine @ orientations.inv_ornt_aff(turn, shape)), turn

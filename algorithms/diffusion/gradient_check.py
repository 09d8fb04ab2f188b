"""Whether b-vectors have a flipped or swapped axis, from the coherence of fibres (Schilling et al. 2019)."""

import itertools
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from smallvessel.algorithms.diffusion.tensor import TensorMaps
from smallvessel.algorithms.image.volume import transform_points

STEP_MM = 6.0
# How much lower another reading's disorder must be before we doubt the file. A real error gives about 0.6.
MARGIN = 0.9


@dataclass(frozen=True, eq=False)
class AxisError:
    rows: str
    """The rows that the b-vector file should hold, such as "-x, y, z"."""
    correction: NDArray
    """The same change as a matrix, for directions in world axes."""


def suspected_axis_error(maps: TensorMaps, mask: NDArray[np.bool_], axes: NDArray) -> AxisError | None:
    """The reading of the b-vectors that the data clearly prefer; None if the file seems right.

    A step along a fibre meets the same direction again; under a wrong table it leaves the tract.
    `axes` holds the world direction of each row of the file, from `gradients.fsl_axes`.
    """
    deep = ndimage.binary_erosion(mask, iterations=2)
    if deep.sum() < 2000:
        return None
    voxels = np.argwhere(deep & (maps.fa.data > np.percentile(maps.fa.data[deep], 95)))
    voxels = voxels[:: max(1, len(voxels) // 8000)]
    fibres = maps.direction.data[tuple(voxels.T)].astype(float)
    points = transform_points(maps.fa.affine, voxels.astype(float))
    to_voxel, last = np.linalg.inv(maps.fa.affine), np.array(mask.shape) - 1
    readings = []
    # Negating all three rows changes nothing, so one flip at most covers every case.
    for order, flipped in itertools.product(itertools.permutations(range(3)), (None, 0, 1, 2)):
        signs = [-1 if row == flipped else 1 for row in range(3)]
        correction = axes @ np.diag(signs) @ np.eye(3)[list(order)] @ axes.T
        steps = STEP_MM * fibres @ correction.T
        there = np.clip(
            np.rint(transform_points(to_voxel, np.array([points + steps, points - steps]))), 0, last
        )
        met = maps.direction.data[tuple(np.moveaxis(there.astype(int), -1, 0))]
        name = ", ".join("-" * (sign < 0) + "xyz"[row] for sign, row in zip(signs, order, strict=True))
        readings.append((1 - ((met * fibres).sum(axis=-1) ** 2).mean(), AxisError(name, correction)))
    disorder, best = min(readings, key=lambda reading: reading[0])
    return best if disorder < MARGIN * readings[0][0] else None

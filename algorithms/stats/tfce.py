"""Threshold-free cluster enhancement (Smith and Nichols, 2009), in one sweep with union-find."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from smallvessel.algorithms.kernels import kernel

# A t this large is a perfect fit; the cap bounds the number of steps.
_MAX_HEIGHT = 1000.0


class Tfce:
    """Enhances maps of the voxels of `mask`: Σ extent^E · h^H · dh over h = dh, 2 dh, ...

    The defaults are TBSS's for a skeleton. Positive and negative values form separate clusters
    and keep their signs. `connectivity` is 1 for faces, 2 with edges and 3 with corners.
    """

    def __init__(
        self,
        mask: NDArray[np.bool_],
        extent: float = 1.0,
        height: float = 2.0,
        step: float = 0.1,
        connectivity: int = 3,
    ) -> None:
        count = np.count_nonzero(mask)
        padded = np.pad(mask, 1)
        number = np.full(padded.shape, -1, dtype=np.int32)
        number[padded] = np.arange(count)
        offsets = np.argwhere(ndimage.generate_binary_structure(3, connectivity)) - 1
        strides = np.array(number.strides) // number.itemsize
        beside = number.ravel()[np.flatnonzero(padded)[:, None] + offsets[offsets.any(axis=1)] @ strides]
        self._starts = np.concatenate([[0], np.cumsum((beside >= 0).sum(axis=1))])
        self._neighbours = beside[beside >= 0]
        self._step = step
        heights = step * np.arange(int(_MAX_HEIGHT / step) + 1)
        self._height_sums = np.cumsum(heights**height * step * (heights > 0))
        self._extents = np.arange(count + 1.0) ** extent

    def __call__(self, values: NDArray) -> NDArray[np.float64]:
        levels = (np.clip(values, -_MAX_HEIGHT, _MAX_HEIGHT) / self._step).astype(np.int16)
        order = np.argsort(-np.abs(levels), kind="stable")[: np.count_nonzero(levels)]
        return _sweep(levels, order, self._starts, self._neighbours, self._height_sums, self._extents)


@kernel
def _sweep(
    levels: NDArray, order: NDArray, starts: NDArray, neighbours: NDArray, heights: NDArray, extents: NDArray
) -> NDArray:
    """Add voxels from the highest down. A cluster's score is brought up to date only when it grows.

    A voxel's score is the sum of `score` along its path to the root, so joining costs O(1).
    """
    parent = np.full(len(levels), -1, np.int32)
    size = np.ones(len(levels), np.int32)
    since = np.abs(levels)
    score = np.zeros(len(levels))
    joined = np.empty(len(levels), np.int32)
    joins = 0
    for voxel in order:
        parent[voxel] = root = voxel
        level = abs(levels[voxel])
        for at in range(starts[voxel], starts[voxel + 1]):
            other = neighbours[at]
            if parent[other] < 0 or (levels[other] > 0) != (levels[voxel] > 0):
                continue
            while parent[other] != other:
                other = parent[other]
            if other == root:
                continue
            score[other] += extents[size[other]] * (heights[since[other]] - heights[level])
            since[other] = level
            if size[other] > size[root]:
                root, other = other, root
            parent[other] = root
            size[root] += size[other]
            score[other] -= score[root]
            joined[joins] = other
            joins += 1
    for voxel in order:
        if parent[voxel] == voxel:
            score[voxel] += extents[size[voxel]] * heights[since[voxel]]
    for at in range(joins - 1, -1, -1):
        score[joined[at]] += score[parent[joined[at]]]
    return score * np.sign(levels)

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
        padded = np.pad(np.asarray(mask, bool), 1)
        number = np.full(padded.shape, -1, dtype=np.int32)
        number[padded] = np.arange(count)
        offsets = np.argwhere(ndimage.generate_binary_structure(3, connectivity)) - 1
        strides = np.array(number.strides) // number.itemsize
        beside = number.ravel()[np.flatnonzero(padded)[:, None] + offsets[offsets.any(axis=1)] @ strides]
        self._starts = np.concatenate([[0], np.cumsum((beside >= 0).sum(axis=1))]).astype(np.uint32)
        self._neighbours = beside[beside >= 0].astype(np.uint32)
        self._step = step
        heights = step * np.arange(int(_MAX_HEIGHT / step) + 1)
        self._height_sums = np.cumsum(heights**height * step * (heights > 0))
        self._extents = np.arange(count + 1.0) ** extent

    def __call__(self, values: NDArray) -> NDArray[np.float64]:
        """The enhanced map, where NaN counts as 0."""
        count = len(self._starts) - 1
        if np.shape(values) != (count,):  # the kernels check no bounds
            raise ValueError(f"The map has the shape {np.shape(values)}, and the mask {count} voxels")
        top = len(self._height_sums) - 1
        steps = np.clip(np.divide(values, self._step), -top, top)
        steps[np.isnan(steps)] = 0
        levels = steps.astype(np.int32)
        sizes = np.abs(levels)
        order, rank = _highest_first(sizes, top)
        starts, earlier = _earlier_neighbours(levels, rank, self._starts, self._neighbours)
        scores = np.zeros(len(levels))
        scores[order] = _sweep(order, sizes[order], starts, earlier, self._height_sums, self._extents)
        return scores * np.sign(levels)


@kernel
def _highest_first(sizes: NDArray, top: int) -> tuple[NDArray, NDArray]:
    """A stable counting sort: the voxels above 0 from the highest down, and each voxel's place in line."""
    places = np.zeros(top + 1, np.uint32)
    for size in sizes:
        places[size] += 1
    total = 0
    for size in range(top, -1, -1):
        places[size], total = total, total + places[size]
    count = places[0]
    order, rank = np.empty(len(sizes), np.uint32), np.empty(len(sizes), np.uint32)
    for voxel, size in enumerate(sizes):
        rank[voxel], order[places[size]] = places[size], voxel
        places[size] += 1
    return order[:count], rank


@kernel
def _earlier_neighbours(
    levels: NDArray, rank: NDArray, starts: NDArray, neighbours: NDArray
) -> tuple[NDArray, NDArray]:
    """For each voxel, the ranks of the neighbours of its sign that come before it.

    In storage order and without branches: the processor cannot predict these tests.
    """
    kept_starts, kept = np.zeros_like(starts), np.empty(len(neighbours) // 2 + 1, np.uint32)
    count = np.uint64(0)
    for voxel in range(len(levels)):
        level, own = levels[voxel], rank[voxel]
        if level:
            for at in range(starts[voxel], starts[voxel + 1]):
                other = neighbours[at]
                kept[count] = rank[other]
                count += np.uint64((rank[other] < own) & ((levels[other] > 0) == (level > 0)))
        kept_starts[voxel + 1] = count
    return kept_starts, kept


@kernel
def _sweep(
    order: NDArray, levels: NDArray, starts: NDArray, earlier: NDArray, heights: NDArray, extents: NDArray
) -> NDArray:
    """Add voxels from the highest down. A cluster's score is brought up to date only when it grows.

    Voxels are numbered by rank. A voxel's score is the sum of `score` along its parents, so joining costs
    O(1). Those paths must stay whole, so the search for a root takes shortcuts of its own.
    """
    parent = np.arange(len(levels), dtype=np.uint32)
    shortcut = parent.copy()
    size = np.ones(len(levels), np.uint32)
    since = levels.copy()
    score = np.zeros(len(levels))
    joined = np.empty(len(levels), np.uint32)
    joins = 0
    for voxel, level in enumerate(levels):
        root = np.uint32(voxel)
        for at in range(starts[order[voxel]], starts[order[voxel] + 1]):
            other = shortcut[shortcut[earlier[at]]]
            while shortcut[other] != other:
                other = shortcut[other]
            shortcut[earlier[at]] = other
            if other == root:
                continue
            score[other] += extents[size[other]] * (heights[since[other]] - heights[level])
            since[other] = level
            if size[other] > size[root]:
                root, other = other, root
            parent[other] = shortcut[other] = root
            size[root] += size[other]
            score[other] -= score[root]
            joined[joins] = other
            joins += 1
    for voxel in range(len(levels)):
        if parent[voxel] == voxel:
            score[voxel] += extents[size[voxel]] * heights[since[voxel]]
    for at in range(joins - 1, -1, -1):
        score[joined[at]] += score[parent[joined[at]]]
    return score

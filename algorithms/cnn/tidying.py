"""From a network's probability to a mask that a given rater would draw."""

import heapq

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from smallvessel.algorithms.image.morphology import FULLY_CONNECTED
from smallvessel.algorithms.image.volume import bounding_box
from smallvessel.algorithms.kernels import kernel

NEGLIGIBLE = 1e-3  # far below any threshold that is of use


def stricter(probability: NDArray, strictness: float | NDArray) -> NDArray:
    """Divide the odds of lesion by e to the power of `strictness`. Below 0, lesions grow."""
    if not np.any(strictness):
        return probability
    return probability / (probability + (1 - probability) * np.float32(np.exp(strictness)))


def lower_peaks(probability: NDArray[np.float32], margin: float) -> NDArray[np.float32]:
    """Cut the top `margin`, in log odds, off every peak (the h-maxima transform).

    At any threshold, a lesion then keeps its outline if its peak clears the threshold by this margin,
    and vanishes if not. False specks are told from small lesions by their peak better than by their size.
    """
    if not margin:
        return probability
    box, lowered = bounding_box(probability > NEGLIGIBLE), probability.copy()
    ceiling = np.pad(probability[box], 1)
    level = stricter(ceiling, margin)
    strides = np.array([ceiling[0].size, ceiling.shape[2], 1])
    neighbours = (np.argwhere(FULLY_CONNECTED) - 1) @ strides
    ceiling, level = ceiling.ravel(), np.ascontiguousarray(level)
    seeds = np.flatnonzero(ceiling > NEGLIGIBLE)
    _flood(level.ravel(), ceiling, seeds[np.argsort(-ceiling[seeds])], neighbours)
    lowered[box] = level[1:-1, 1:-1, 1:-1]
    return lowered


@kernel
def _flood(level: NDArray, ceiling: NDArray, seeds: NDArray, neighbours: NDArray) -> None:
    """Spread each seed's level, highest first, as far as the ceiling lets it."""
    for seed in seeds:
        waiting = [(-level[seed], seed)]
        while waiting:
            _, voxel = heapq.heappop(waiting)
            for other in voxel + neighbours:
                reached = min(level[voxel], ceiling[other])
                if reached > level[other] and reached > NEGLIGIBLE:
                    level[other] = reached
                    heapq.heappush(waiting, (-reached, other))


def drop_small(mask: NDArray[np.bool_], spacing: NDArray, min_size_mm3: float) -> NDArray[np.bool_]:
    """The mask without its lesions of less than this volume. Voxels that share a corner are one lesion."""
    if is_large(np.ones(1), spacing, min_size_mm3):
        return mask
    box, kept = bounding_box(mask), np.zeros(mask.shape, bool)
    parts, _ = ndimage.label(mask[box], FULLY_CONNECTED)
    kept[box] = mask[box] & is_large(np.bincount(parts.ravel()), spacing, min_size_mm3)[parts]
    return kept


def is_large(voxels: NDArray, spacing: NDArray, min_size_mm3: float) -> NDArray[np.bool_]:
    """Which lesions count, by their voxels. One of just that size does, however its header is rounded."""
    return voxels * np.prod(spacing) >= min_size_mm3 * (1 - 1e-4)

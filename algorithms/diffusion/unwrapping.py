"""Phase images: from the scanner's numbers to radians, and unwrapping in 3D."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

TURN = 2 * np.pi
# What scanners store for one turn: radians, degrees, 12 bits, milliradians, Siemens' signed scale.
_STORED_TURNS = (TURN, 360.0, 4096.0, 1000 * TURN, 8192.0, 65536.0)
_FEWEST_WRAPS = 20


def wrap(phase: NDArray) -> NDArray:
    return phase - TURN * np.round(phase / TURN)


def wraps_around(stored: NDArray, mask: NDArray) -> bool:
    """Whether neighbours in the mask lie at opposite ends of the image's range, as in noise or at a wrap."""
    first, second = _neighbours(mask)
    values = stored[mask]
    return bool((np.abs(values[first] - values[second]) > 0.9 * np.ptp(stored)).sum() >= _FEWEST_WRAPS)


def to_radians(stored: NDArray, said_radians: bool = False, siemens: bool = False) -> NDArray | None:
    """None if neither the values nor the sidecar show their scale. Unsigned integers have 0 in the middle."""
    span, largest = float(np.ptp(stored)), float(np.abs(stored).max())
    whole_numbers = bool((stored == np.rint(stored)).all())
    if (largest < 1.01 * TURN and not whole_numbers and span > 2.02) or (said_radians and largest < 100):
        return stored
    if wraps_around(stored, stored != 0):
        turn = next((known for known in _STORED_TURNS if 0.98 < span / known < 1.001), span)
    elif largest < 1.01 * TURN and not whole_numbers:
        return stored
    elif siemens and whole_numbers and 0 < largest <= 4096:
        turn = 8192 if stored.min() < 0 else 4096
    else:
        return None
    return stored * (TURN / turn) - np.pi * (stored.min() >= 0)


def unwrap(phase: NDArray, mask: NDArray, strength: NDArray) -> NDArray:
    """Add whole turns within a connected mask, and give 0 outside it.

    The path is the spanning tree of the most reliable steps: small ones, between voxels of much `strength`.
    So noise and voids are reached last, and an error there spreads no further.
    """
    first, second = _neighbours(mask)
    values, signal = phase[mask].astype(float), np.minimum(strength[mask] / np.median(strength[mask]), 1)
    smoothness = 1 - np.abs(wrap(values[first] - values[second])) / np.pi
    cost = 2 - smoothness * np.minimum(signal[first], signal[second])
    tree = csgraph.minimum_spanning_tree(sparse.coo_matrix((cost, (first, second)), (len(values),) * 2))
    parents = csgraph.breadth_first_order(tree, 0, directed=False)[1]
    parents[parents < 0] = 0
    turns = np.round((values[parents] - values) / TURN)
    while parents.any():  # each pass doubles the stretch of its path that a voxel has summed
        turns, parents = turns + turns[parents], parents[parents]
    unwrapped = np.zeros(phase.shape, np.float32)
    unwrapped[mask] = values + TURN * turns
    return unwrapped


def _neighbours(mask: NDArray) -> tuple[NDArray, NDArray]:
    """Each pair of the mask's voxels that share a face, by their place in `array[mask]`."""
    numbers = np.full(mask.shape, -1, np.int32)
    numbers[mask] = np.arange(np.count_nonzero(mask))
    views = [np.moveaxis(numbers, axis, 0) for axis in range(3)]
    first, second = (np.concatenate([view[part].ravel() for view in views]) for part in np.s_[:-1, 1:])
    both = (first >= 0) & (second >= 0)
    return first[both], second[both]

"""What matching has left of the difference in bias and contrast, in and around the lesions.

Over a load of 50 ml, an error of 0.3% in brightness would pass for 1 ml of growth.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from smallvessel.algorithms.change.matching import Pair

_REACH_MM, _STEP = 6.0, 3  # of the local fit, and the voxels from one of its nodes to the next
_FLAT_SLOPE = 0.03  # of white matter's brightness, in a mm
_OFFSET_RIDGE, _CONTRAST_RIDGE = 1e-3, 2e-4


def local_drift(images: Pair, quiet: NDArray, zone: NDArray) -> NDArray:
    """The second scan less the first, in `zone`, if no edge had moved.

    It is a local offset and a factor on the lesions' contrast. They are fitted to the `quiet` voxels that lie
    in even tissue, since an edge that moves leaves the lesion's core and its surroundings as they were.
    """
    first, second = images
    mean, difference = (first + second) / 2, second - first
    steepness = sum(slope * slope for slope in np.gradient(mean)) / _FLAT_SLOPE**2
    weight, excess = quiet / (1 + np.square(steepness)), np.maximum(mean - 1, 0)
    lit = weight * excess
    total, bright, squares, offset, scaled = (
        _local_mean(term) for term in (weight, lit, lit * excess, weight * difference, lit * difference)
    )
    total, squares = total + _OFFSET_RIDGE, squares + _CONTRAST_RIDGE
    determinant = total * squares - bright**2
    nodes = (np.array(np.nonzero(zone)) - _STEP // 2) / _STEP
    level, factor = (
        ndimage.map_coordinates(fitted / determinant, nodes, order=1, mode="nearest")
        for fitted in (squares * offset - bright * scaled, total * scaled - bright * offset)
    )
    drift = np.zeros_like(mean)
    drift[zone] = level + factor * excess[zone]
    return drift


def _local_mean(data: NDArray) -> NDArray:
    for axis, size in enumerate(data.shape):
        data = np.add.reduceat(data, np.arange(0, size, _STEP), axis)
    return ndimage.gaussian_filter(data / _STEP**3, _REACH_MM / _STEP, mode="constant")

"""Operations on masks, with sizes in millimetres whatever the voxel size."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.spatial import KDTree

from smallvessel.algorithms.image.volume import bounding_box
from smallvessel.algorithms.image.voxel_kernels import stamp_surface

FULLY_CONNECTED = np.ones((3, 3, 3), bool)
_MOST_STAMPED_ROWS = 1500


def distance_to(mask: NDArray, spacing: NDArray) -> NDArray[np.float32]:
    """Millimetres from each voxel to the nearest of the mask; infinite if the mask is empty."""
    if not mask.any():
        return np.full(mask.shape, np.inf, np.float32)
    return ndimage.distance_transform_edt(np.logical_not(mask), sampling=spacing).astype(np.float32)


def distances_at(points: NDArray, mask: NDArray, spacing: NDArray) -> NDArray[np.float32]:
    """`distance_to(mask)[points]`, sooner where the `points`, a mask too, are a small part of the volume."""
    distances, outside = np.zeros(np.count_nonzero(points), np.float32), ~mask[points]
    surface = np.argwhere(mask & widened(~mask, np.ones(mask.ndim, int))) * spacing
    tree = KDTree(surface, balanced_tree=False, compact_nodes=False)
    distances[outside] = tree.query(np.argwhere(points)[outside] * spacing)[0]
    return distances


def dilate(mask: NDArray, mm: float, spacing: NDArray) -> NDArray[np.bool_]:
    reach = np.floor(mm / spacing + 1e-3).astype(int)
    box = bounding_box(mask, reach)
    offsets = np.ogrid[tuple(slice(-n, n + 1) for n in reach)]
    ball = sum((offset * size) ** 2 for offset, size in zip(offsets, spacing, strict=True)) <= mm**2 + 1e-2
    grown = np.zeros(mask.shape, bool)
    # A distance map costs the same for any radius; a small ball is quicker.
    if np.count_nonzero(lengths := np.sum(ball, -1)) < _MOST_STAMPED_ROWS and mask.ndim == 3:
        rows = np.column_stack([np.argwhere(lengths) - reach[:2], lengths[lengths > 0] // 2])
        grown[box] = stamp_surface(np.ascontiguousarray(mask[box], bool), rows)
    else:
        grown[box] = distance_to(mask[box], spacing) ** 2 <= mm**2 + 1e-2
    return grown


def widened(mask: NDArray[np.bool_], reach: NDArray) -> NDArray[np.bool_]:
    """Dilate by a box that reaches this many voxels along each axis."""
    grown = mask.copy()
    for axis, voxels in enumerate(reach):
        lines = np.moveaxis(grown, axis, 0)
        for _ in range(voxels):
            lines[1:] |= lines[:-1]
            lines[:-1] |= lines[1:]
    return grown


def erode(mask: NDArray, mm: float, spacing: NDArray) -> NDArray[np.bool_]:
    """The edge of the field of view is no edge of the mask."""
    box = bounding_box(mask, 1)
    shrunk = np.zeros(mask.shape, bool)
    shrunk[box] = ~dilate(np.logical_not(mask[box]), mm, spacing)
    return shrunk


def close(mask: NDArray, mm: float, spacing: NDArray) -> NDArray[np.bool_]:
    """Fill dents and holes narrower than a ball of this radius."""
    margins = np.ceil(mm / spacing).astype(int) + 1
    padded = np.pad(mask, [(n, n) for n in margins])
    closed = erode(dilate(padded, mm, spacing), mm, spacing)
    return fill_holes(closed[tuple(slice(n, -n) for n in margins)] | mask)


def fill_holes(mask: NDArray) -> NDArray[np.bool_]:
    """As SciPy's `binary_fill_holes`, which floods the outside one voxel at a time."""
    box, filled = bounding_box(mask), np.zeros(mask.shape, bool)
    parts, _ = ndimage.label(np.pad(np.logical_not(mask[box]), 1, constant_values=True))
    filled[box] = parts[(slice(1, -1),) * mask.ndim] != 1
    return filled


def largest_component(mask: NDArray) -> NDArray[np.bool_]:
    labels, count = ndimage.label(mask)
    return labels == np.bincount(labels.ravel())[1:].argmax() + 1 if count else mask


def components_touching(mask: NDArray, seeds: NDArray) -> NDArray[np.bool_]:
    """The face-connected parts of the mask that hold a seed."""
    labels, count = ndimage.label(mask)
    keep = np.zeros(count + 1, bool)
    keep[labels[seeds & mask]] = True
    return keep[labels]


def nearest_label(labels: NDArray, spacing: NDArray) -> NDArray:
    """Give every unlabelled voxel the label nearest to it."""
    nearest = ndimage.distance_transform_edt(
        labels == 0, spacing, return_distances=False, return_indices=True
    )
    return labels[tuple(nearest)]

"""The labels of change, on the common grid and on either visit's own."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from smallvessel.algorithms.change.alignment import AlignedPair
from smallvessel.algorithms.change.lesions import Change, LesionChange, Patch
from smallvessel.algorithms.change.space import Placement, Visits
from smallvessel.algorithms.image.resample import sample
from smallvessel.algorithms.image.volume import Grid, Volume, transform_points
from smallvessel.algorithms.image.warp import Warp

_REACH = 4  # voxels of the common grid, within which a patch is drawn


def common_labels(pair: AlignedPair, found: LesionChange) -> Volume:
    first, second = pair.labels
    labels = (found.measured & (first.evidence + second.evidence >= 1)).astype(np.uint8)
    for patch in found.patches:
        labels[tuple(patch.voxels.T)] = patch.kind
    return Volume(labels, pair.grid.affine)


def measured_in(visits: Visits, pair: AlignedPair, found: LesionChange, at: int) -> Volume:
    """Where change could be seen, on the grid of visit `at` (0 or 1)."""
    scan, measured = visits[at].flair, np.zeros(visits[at].flair.shape, bool)
    voxels = np.argwhere(visits[at].tissues > 0)
    common = _in_common(voxels, scan.grid, pair.placements[at])
    measured[tuple(voxels.T)] = sample(Volume(found.measured, pair.grid.affine), common, 0)
    return scan.with_data(measured)


def draw_change(visits: Visits, pair: AlignedPair, found: LesionChange, at: int) -> Volume:
    """On the grid of visit `at` (0 or 1).

    Each patch gets as many voxels as hold its volume, so that the map agrees with the table even where the
    slices are thicker than the patch.
    """
    own, other, placement = visits[at], visits[1 - at], pair.placements[at]
    grid, measured = own.flair.grid, Volume(found.measured, pair.grid.affine)
    voxels = np.argwhere(own.evidence > 0.01)
    common = _in_common(voxels, grid, placement)
    theirs = sample(other.flair.with_data(other.evidence), pair.placements[1 - at].to_visit(common))
    labels = np.zeros(grid.shape, np.uint8)
    stable = sample(measured, common, 0) & (theirs + own.evidence[tuple(voxels.T)] >= 1)
    labels[tuple(voxels.T)] = Change.STABLE * stable
    owed = dict.fromkeys(Change, 0.0)  # what rounding to whole voxels has left over
    for patch in sorted(found.patches, key=lambda patch: -len(patch.voxels)):
        owed[patch.kind] += len(patch.voxels) * pair.grid.voxel_ml / grid.voxel_ml
        voxels = _best_voxels(patch, measured, grid, placement)
        count = max(round(owed[patch.kind]), patch.kind not in (Change.GROWN, Change.SHRUNK))
        chosen = voxels[labels[tuple(voxels.T)] <= Change.STABLE][:count]
        labels[tuple(chosen.T)] = patch.kind
        owed[patch.kind] -= len(chosen)
    return Volume(labels, grid.affine)


def in_template(labels: Volume, to_template: Warp, inside: Volume) -> Volume:
    """A visit's labels, in the voxels of a mask of the template."""
    voxels, moved = np.argwhere(inside.data), np.zeros(inside.shape, np.uint8)
    points = to_template.map_points(transform_points(inside.affine, voxels.astype(np.float32)))
    moved[tuple(voxels.T)] = sample(labels, points, 0)
    return inside.with_data(moved)


def _in_common(voxels: NDArray, grid: Grid, placement: Placement) -> NDArray:
    return placement.from_visit(transform_points(grid.affine, voxels.astype(np.float32)))


def _best_voxels(patch: Patch, measured: Volume, grid: Grid, placement: Placement) -> NDArray:
    """A scan's voxels around a patch, those that it fills most first."""
    low = patch.voxels.min(0) - _REACH
    filled = np.zeros(patch.voxels.max(0) - low + _REACH + 1, np.float32)
    filled[tuple((patch.voxels - low).T)] = 1
    # The wider part ranks the voxels of thick slices that only pass near it.
    filled = ndimage.gaussian_filter(filled, 0.7) + 0.1 * ndimage.gaussian_filter(filled, 1.5)
    points = placement.to_visit(transform_points(measured.affine, patch.voxels.astype(np.float32)))
    voxels = _voxels_around(points, grid)
    common = _in_common(voxels, grid, placement)
    corner = measured.grid.cropped(tuple(slice(at, at + 1) for at in low)).affine
    score = sample(Volume(filled, corner), common) * sample(measured, common, 0)
    return voxels[np.argsort(-score, kind="stable")[: np.count_nonzero(score)]]


def _voxels_around(points: NDArray, grid: Grid) -> NDArray:
    hit = np.rint(transform_points(np.linalg.inv(grid.affine), points)).astype(int)
    hit = hit.clip(0, np.array(grid.shape) - 1)
    reach = np.ceil(1.5 / grid.spacing).astype(int)
    low = np.maximum(hit.min(0) - reach, 0)
    mask = np.zeros(np.minimum(hit.max(0) + reach + 1, grid.shape) - low, bool)
    mask[tuple((hit - low).T)] = True
    return np.argwhere(ndimage.maximum_filter(mask, 2 * reach + 1)) + low

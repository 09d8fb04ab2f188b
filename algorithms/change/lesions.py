"""Which WMH grew, appeared, shrank, vanished or turned into cavities.

The masks say where lesions are, and the intensities whether and how much they changed: two masks of an
unchanged head differ by a fifth of its load.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from smallvessel.algorithms.change.alignment import AlignedPair
from smallvessel.algorithms.change.noise import Difference, difference_of
from smallvessel.algorithms.image.morphology import FULLY_CONNECTED


class Change(IntEnum):
    STABLE = 1
    GROWN = 2
    NEW = 3
    SHRUNK = 4
    VANISHED = 5
    CAVITATED = 6


GAINED, LOST = (Change.GROWN, Change.NEW), (Change.SHRUNK, Change.VANISHED)
SMALLEST_MM3 = 10
_EDGE_Z, _PEAK_Z = 2.0, 4.0
_CANDIDATE = 0.3  # probability of WMH
_FAINTEST = 0.2  # a lesion's brightness above white matter
_PEAK_SHARE = 1.0
_DARKEST_TISSUE = 0.9
_CAVITY = 0.65  # of white matter's brightness
_BLOCK = 12  # voxels, over which the noise has lost its correlation


@dataclass(frozen=True, eq=False)
class Patch:
    """Connected voxels of the common grid that changed in one way."""

    kind: Change
    voxels: NDArray  # indices, N × 3


@dataclass(frozen=True, eq=False)
class LesionChange:
    patches: list[Patch]
    measured: NDArray[np.bool_]  # where a change could have been seen
    detectable_ml: float


def find_change(pair: AlignedPair) -> LesionChange:
    first, second = pair.labels
    inside = pair.scanned & (np.minimum(first.icv, second.icv) > 0.5)
    excluded = pair.smoothed(np.maximum(first.excluded, second.excluded) > 0.25, 1) > 0.1
    ventricles = np.maximum(first.ventricles, second.ventricles) > 0.5
    measured = inside & ~excluded
    near = [pair.smoothed(visit.evidence >= _CANDIDATE, 1.5) > 0.05 for visit in pair.labels]
    normal = measured & ~near[0] & ~near[1] & (pair.smoothed(first.white + second.white, 2) > 0.6)
    difference = difference_of(pair, normal)
    z = difference.z
    contrast = _local_contrast(pair)
    # Fluid that comes or goes is no lesion's edge.
    bright = [np.maximum(image, _DARKEST_TISSUE) for image in pair.images]
    share = (bright[1] - bright[0]) / contrast
    cavities = list(_cavities(pair, z, measured & ~ventricles, ventricles))
    usable = measured & ~ventricles
    for patch in cavities:
        usable[_around(patch.voxels, 2, usable.shape)] = False
    patches = cavities
    for lit, sign, kinds in ((1, 1, GAINED), (0, -1, LOST)):
        lesions, others = pair.labels[lit].evidence, pair.labels[1 - lit].evidence
        changed = _changed_voxels(sign * z, sign * share, usable & near[lit], lesions)
        patches += _patches(changed, others >= 0.5, *kinds)
    zone = usable & (near[0] | near[1])
    return LesionChange(patches, measured, _detectable_ml(pair, difference, share, contrast, zone))


def _local_contrast(pair: AlignedPair) -> NDArray:
    """How much brighter than white matter a voxel would be if it were all lesion."""
    peak = ndimage.maximum_filter(np.maximum(*pair.images), 5) - 1
    return np.maximum(_PEAK_SHARE * peak, _FAINTEST)


def _changed_voxels(z: NDArray, share: NDArray, allowed: NDArray, lesions: NDArray) -> NDArray[np.bool_]:
    """In each cluster that stands out of the noise, as many voxels as its shares add up to."""
    clusters, _ = ndimage.label(allowed & (z > _EDGE_Z) & (share > 0))
    changed = np.zeros(z.shape, bool)
    for number, box in enumerate(ndimage.find_objects(clusters), 1):
        at = clusters[box] == number
        shares = np.minimum(share[box][at], 1)
        count = round(float(shares.sum()))
        if count >= SMALLEST_MM3 and z[box][at].max() > _PEAK_Z and lesions[box][at].max() >= _CANDIDATE:
            changed[box][at] = share[box][at] >= np.sort(share[box][at])[-count]
    return changed


def _patches(changed: NDArray, others: NDArray, attached: Change, apart: Change) -> Iterator[Patch]:
    """`others` are the lesions of the visit at which these voxels were normal."""
    for voxels in _components(changed):
        touches = len(voxels) < SMALLEST_MM3 or others[_around(voxels, 1, others.shape)].any()
        yield Patch(attached if touches else apart, voxels)


def _cavities(pair: AlignedPair, z: NDArray, usable: NDArray, ventricles: NDArray) -> Iterator[Patch]:
    """Lesion that has become as dark as fluid, and is no ventricle or sulcus that has moved."""
    before, after = pair.images
    was_lesion = pair.labels[0].evidence >= 0.5
    if not (usable & was_lesion & (after < _CAVITY)).any():
        return
    dark, _ = ndimage.label(after < _CAVITY)
    open_fluid = np.unique(dark[ventricles | (pair.labels[1].icv < 0.5)])
    enclosed = ~np.isin(dark, [0, *open_fluid])
    seeds = enclosed & usable & was_lesion & (before > 1) & (z < -_PEAK_Z)
    darkened = usable & was_lesion & (after < _DARKEST_TISSUE) & (z < -_EDGE_Z)
    for voxels in _components(darkened):
        if len(voxels) >= SMALLEST_MM3 and seeds[tuple(voxels.T)].any():
            yield Patch(Change.CAVITATED, voxels)


def _components(mask: NDArray) -> Iterator[NDArray]:
    labels, _ = ndimage.label(mask, FULLY_CONNECTED)
    for number, box in enumerate(ndimage.find_objects(labels), 1):
        yield np.argwhere(labels[box] == number) + [part.start for part in box]


def _around(voxels: NDArray, reach: int, shape: tuple[int, ...]) -> tuple[NDArray, ...]:
    """An index of these voxels and their neighbours."""
    offsets = np.argwhere(np.ones((2 * reach + 1,) * 3)) - reach
    return tuple((voxels[:, None] + offsets).reshape(-1, 3).clip(0, np.array(shape) - 1).T)


def _detectable_ml(
    pair: AlignedPair, difference: Difference, share: NDArray, contrast: NDArray, zone: NDArray
) -> float:
    """The larger of the smallest new lesion that would stand out, and the 95% limit of the noise's sum."""
    typical = float(np.median(contrast[zone])) if zone.any() else 2 * _FAINTEST
    spot = _PEAK_Z * difference.flat_spread / typical * np.sqrt(np.linalg.det(2 * np.pi * pair.blur))
    quiet = np.argwhere(zone & (abs(difference.values) < _PEAK_Z * difference.spread))
    blocks = np.ravel_multi_index((quiet // _BLOCK).T, zone.shape)
    limit = 1.96 * np.linalg.norm(np.bincount(blocks, share[tuple(quiet.T)]))
    return float(max(spot, limit, SMALLEST_MM3)) / 1000

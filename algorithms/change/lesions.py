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
from scipy.spatial import KDTree

from smallvessel.algorithms.change.alignment import AlignedPair
from smallvessel.algorithms.change.balance import Balance, net_balance
from smallvessel.algorithms.change.drift import local_drift
from smallvessel.algorithms.change.matching import Pair
from smallvessel.algorithms.change.noise import broad_z, difference_of, peak_z
from smallvessel.algorithms.image.morphology import FULLY_CONNECTED, components_touching


class Change(IntEnum):
    STABLE = 1
    GROWN = 2
    NEW = 3
    SHRUNK = 4
    VANISHED = 5
    CAVITATED = 6


GAINED, LOST = (Change.GROWN, Change.NEW), (Change.SHRUNK, Change.VANISHED)
SMALLEST_MM3 = 10
_EDGE_Z, _QUIET_Z = 2.0, 4.0
_CANDIDATE, _TRACE, _HINT, _DOUBT = 0.3, 0.2, 0.1, 0.02  # probabilities of WMH
_FAINTEST = 0.2  # a lesion's brightness above white matter
_LINING = 0.7  # of the median lesion's contrast
_PLAIN_STEP = 0.55  # of the median lesion's contrast
_WHOLE_SHARE = 0.4  # the least that a lesion's voxels change on average, if all of it came or went
_CORE_SHARE, _CORE_REACH = 0.6, 2  # of a new lesion's core, and the voxels from that to its edge
_DARKEST_TISSUE, _CAVITY = 0.9, 0.65  # of white matter's brightness


@dataclass(frozen=True, eq=False)
class Patch:
    """Voxels of the common grid that changed in one way."""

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
    near = [_near(pair, visit.evidence >= _CANDIDATE) for visit in pair.labels]
    normal = measured & ~near[0] & ~near[1] & (pair.smoothed(first.white + second.white, 2) > 0.6)
    difference = difference_of(pair, normal)
    z, usable = difference.z, measured & ~ventricles
    patches = list(_cavities(pair, z, usable, ventricles))
    for patch in patches:
        usable[_around(patch.voxels, 2, usable.shape)] = False
    # Fluid that comes or goes is no lesion's edge.
    excess = [np.maximum(image, _DARKEST_TISSUE) - 1 for image in pair.images]
    step, (contrast, typical) = excess[1] - excess[0], _contrasts(pair, np.maximum(*excess), usable)
    lining = _lining(pair, usable & (np.maximum(*excess) > _LINING * typical))
    zone = usable & (near[0] | near[1] | _near(pair, lining))
    broad = broad_z(pair, step * usable, difference.spread, normal, zone)
    quiet = usable & (pair.smoothed(np.maximum(abs(z), abs(broad)) > _QUIET_Z, 1.5) < 0.1)
    # Thin and small lesions grow too, and on thick slices the masks only hint at them.
    zone |= usable & _near(pair, np.maximum(first.evidence, second.evidence) >= _HINT)
    before, after = _lesion_shares(pair, contrast, quiet, zone)
    share = np.maximum(after, 0) - np.maximum(before, 0)
    for lit, sign, kinds in ((1, 1, GAINED), (0, -1, LOST)):
        lesions, others = pair.labels[lit].evidence, pair.labels[1 - lit].evidence
        # What one scan leaves in doubt, a change far beyond the noise settles.
        settled = (lesions >= _DOUBT) & (sign * z > 2 * peak_z(pair))
        beside = near[lit] | _near(pair, settled)
        standing_out = np.maximum(sign * z, sign * broad) * (usable & beside)
        clusters = _clusters(standing_out, peak_z(pair), settled | (lesions >= _CANDIDATE))
        changed = _changed_voxels(clusters, sign * share, sign * step / typical)
        patches += _patches(changed, sign * share, others >= _TRACE, *kinds)
    balance = net_balance(pair, difference, after - before, contrast, zone)
    patches += _thin_change(pair, patches, share * zone, balance)
    spot = peak_z(pair) * difference.flat_spread / typical * np.sqrt(np.linalg.det(2 * np.pi * pair.blur))
    return LesionChange(patches, measured, float(max(spot, balance.limit, SMALLEST_MM3)) / 1000)


def _near(pair: AlignedPair, mask: NDArray) -> NDArray[np.bool_]:
    """The mask and the voxels into which its edge is blurred."""
    return pair.smoothed(mask, 1.5) > 0.05


def _lesion_shares(pair: AlignedPair, contrast: NDArray, quiet: NDArray, zone: NDArray) -> Pair:
    """The part of each voxel that is lesion, at each visit. It is below 0 in dark white matter."""
    drift = local_drift(pair.images, quiet & (np.minimum(*pair.images) > _DARKEST_TISSUE), zone)
    before, after = (
        (image + half * drift - 1).clip(_DARKEST_TISSUE - 1, contrast) / contrast
        for image, half in zip(pair.images, (0.5, -0.5), strict=True)
    )
    return before, after


def _lining(pair: AlignedPair, bright: NDArray) -> NDArray[np.bool_]:
    """The bright white matter that touches a lesion, which automatic masks leave out. A user's is final."""
    first, second = pair.labels
    lesions = (np.maximum(first.evidence, second.evidence) >= 0.5) & first.automatic & second.automatic
    return components_touching(bright & (first.white + second.white > 1), lesions)


def _thin_change(pair: AlignedPair, patches: list[Patch], share: NDArray, balance: Balance) -> list[Patch]:
    """What the patches lack of the net change, if that passes its limit: edges that each moved too little.

    It is drawn on the likeliest voxels, in and beside the lesions.
    """
    net = balance.net
    sign, lit, kind = (1, 1, Change.GROWN) if net > 0 else (-1, 0, Change.SHRUNK)
    found = sum(len(patch.voxels) * ((patch.kind in GAINED) - (patch.kind in LOST)) for patch in patches)
    if abs(net) < balance.limit or (lacking := round(sign * (net - found))) < SMALLEST_MM3:
        return []
    score = sign * pair.smoothed(share, 1) * (share != 0) * (pair.labels[lit].evidence + _TRACE)
    for patch in patches:
        score[tuple(patch.voxels.T)] = 0
    voxels = np.argwhere(score > 0)
    best = voxels[np.argsort(-score[score > 0], kind="stable")[:lacking]]
    return [Patch(kind, best)] if len(best) else []


def _contrasts(pair: AlignedPair, excess: NDArray, usable: NDArray) -> tuple[NDArray, float]:
    """How much brighter than white matter each voxel is if it is all lesion, and the median lesion is.

    The first follows the brightest voxel nearby. It is at least the median lesion's, as blur dims a thin
    one, and at most that of the person's bright lesions, so that a core which gets brighter has not grown.
    """
    lesions = usable & (np.maximum(*(visit.evidence for visit in pair.labels)) >= 0.5)
    typical, bright = np.percentile(excess[lesions], [50, 90]).tolist() if lesions.any() else (0, 0)
    nearby = np.clip(ndimage.maximum_filter(excess, 5), typical, bright)
    return np.maximum(nearby, _FAINTEST), max(typical, _FAINTEST)


def _clusters(z: NDArray, peak: float, lesions: NDArray) -> NDArray:
    """Numbered, those that reach `peak` and hold some lesion."""
    clusters, count = ndimage.label(z > _EDGE_Z)
    kept = np.zeros(count + 1, bool)
    kept[np.intersect1d(clusters[z > peak], clusters[lesions])] = True
    return clusters * kept[clusters]


def _changed_voxels(clusters: NDArray, share: NDArray, step: NDArray) -> NDArray[np.bool_]:
    """Of each cluster, the voxels that changed most.

    `share` is the part of each voxel that turned into lesion, and `step` its change of brightness, against
    the median lesion's contrast. They are as many as the shares add up to, or all that plainly changed.
    """
    changed = np.zeros(clusters.shape, bool)
    for number, box in enumerate(ndimage.find_objects(clusters), 1):
        if box:
            at = clusters[box] == number
            steps = step[box][at]
            count = max(round(float(share[box][at].clip(-1, 1).sum())), int((steps > _PLAIN_STEP).sum()))
            if count >= SMALLEST_MM3:
                changed[box][at] = steps >= np.sort(steps)[-count]
    return changed


def _patches(
    changed: NDArray, share: NDArray, others: NDArray, attached: Change, apart: Change
) -> Iterator[Patch]:
    """`others` are the lesions of the visit at which these voxels were normal."""

    def is_apart(voxels: NDArray, reach: int) -> bool:
        whole = len(voxels) >= SMALLEST_MM3 and share[tuple(voxels.T)].mean() >= _WHOLE_SHARE
        return whole and not others[_around(voxels, reach, others.shape)].any()

    for voxels in _components(changed):
        if is_apart(voxels, 1):
            yield Patch(apart, voxels)
            continue
        # A faint bridge to a neighbour's growth does not make a new lesion part of it.
        for core in _components_of(voxels[share[tuple(voxels.T)] >= _CORE_SHARE]):
            if is_apart(core, _CORE_REACH) and len(voxels):
                taken = KDTree(core).query(voxels)[0] <= _CORE_REACH
                if taken.sum() >= SMALLEST_MM3:
                    yield Patch(apart, voxels[taken])
                    voxels = voxels[~taken]
        if len(voxels):
            yield Patch(attached, voxels)


def _cavities(pair: AlignedPair, z: NDArray, usable: NDArray, ventricles: NDArray) -> Iterator[Patch]:
    """Lesion that has become as dark as fluid, and is no ventricle or sulcus that has moved."""
    before, after = pair.images
    was_lesion = pair.labels[0].evidence >= 0.5
    if not (usable & was_lesion & (after < _CAVITY)).any():
        return
    dark, _ = ndimage.label(after < _CAVITY)
    open_fluid = np.unique(dark[ventricles | (pair.labels[1].icv < 0.5)])
    enclosed = ~np.isin(dark, [0, *open_fluid])
    seeds = enclosed & usable & was_lesion & (before > 1) & (z < -peak_z(pair))
    darkened = usable & was_lesion & (after < _DARKEST_TISSUE) & (z < -_EDGE_Z)
    for voxels in _components(darkened):
        if len(voxels) >= SMALLEST_MM3 and seeds[tuple(voxels.T)].any():
            yield Patch(Change.CAVITATED, voxels)


def _components(mask: NDArray) -> Iterator[NDArray]:
    labels, _ = ndimage.label(mask, FULLY_CONNECTED)
    for number, box in enumerate(ndimage.find_objects(labels), 1):
        yield np.argwhere(labels[box] == number) + [part.start for part in box]


def _components_of(voxels: NDArray) -> Iterator[NDArray]:
    if len(voxels):
        corner = voxels.min(0)
        mask = np.zeros(voxels.max(0) - corner + 1, bool)
        mask[tuple((voxels - corner).T)] = True
        yield from (part + corner for part in _components(mask))


def _around(voxels: NDArray, reach: int, shape: tuple[int, ...]) -> tuple[NDArray, ...]:
    """An index of these voxels and their neighbours."""
    offsets = np.argwhere(np.ones((2 * reach + 1,) * 3)) - reach
    return tuple((voxels[:, None] + offsets).reshape(-1, 3).clip(0, np.array(shape) - 1).T)

"""The net change of all lesions together, and how far it strays if nothing has changed."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.change.alignment import AlignedPair
from smallvessel.algorithms.change.noise import Difference, peak_z

_DIFFERENCE_LEFT = 0.15  # the SD of what matching leaves of a difference in contrast,
_STRETCH_LEFT = 0.5  # and of the lesions' stretch by atrophy, which the warp sees only around them
_WARP_NOISE = 0.01  # of the lesions' volume: twice the SD of their stretch without any atrophy
_MOST_DIMMING = 1.35
_BLOCK = 12  # voxels, over which the noise has lost its correlation
# Errors of thick slices cancel between blocks: unchanged simulated pairs stray by three quarters of the SD.
_LIMIT_SDS = 1.5


@dataclass(frozen=True)
class Balance:
    """In voxels of the common grid."""

    net: float
    limit: float  # 95% of unchanged pairs stay within it


def net_balance(
    pair: AlignedPair, difference: Difference, share: NDArray, contrast: NDArray, zone: NDArray
) -> Balance:
    """The sum over `zone` of the `share` of each voxel that turned into lesion.

    A warp that stretches the lesions hides as much of their growth. What its noise explains is given back;
    more than that is taken for atrophy, which carries lesions along and does not make them grow.
    """
    share = share / _dimming(pair, contrast, zone)
    lesion = np.clip((np.minimum(*pair.images)[zone] - 1) / contrast[zone], 0, 1)
    first, second = (float(lesion @ sizes[zone]) for sizes in pair.stretches)
    before, after = (float(np.linalg.det(at.pose)) for at in pair.placements)
    most = _WARP_NOISE * float(lesion.sum())
    hidden = float(np.clip(second / after - first / before, -most, most))

    quiet = np.argwhere(zone & (abs(difference.values) < peak_z(pair) * difference.spread))
    blocks = np.ravel_multi_index((quiet // _BLOCK).T, zone.shape)
    noise = np.linalg.norm(np.bincount(blocks, share[tuple(quiet.T)]))
    unmatched = np.hypot(pair.contrast_error, _DIFFERENCE_LEFT * pair.contrast_difference / contrast[zone])
    errors = noise, lesion @ unmatched, _STRETCH_LEFT * (second - first - hidden)
    return Balance(float(share[zone].sum(dtype=float)) + hidden, _LIMIT_SDS * math.hypot(*errors))


def _dimming(pair: AlignedPair, contrast: NDArray, zone: NDArray) -> float:
    """How many times brighter the thickest lesions' cores are than `contrast` is at the lesions' edges.

    Blur dims that contrast, most where lesions are small, and their growth would then count for too much.
    """
    lesions = zone & (np.maximum(*(visit.evidence for visit in pair.labels)) >= 0.5)
    if not lesions.any():
        return 1.0
    depth = pair.smoothed(lesions, 1.5)[lesions]
    shallow, deep = np.percentile(depth, [50, 90])
    cores = np.median(np.maximum(*pair.images)[lesions][depth >= deep]) - 1
    return float(np.clip(cores / np.median(contrast[lesions][depth <= shallow]), 1, _MOST_DIMMING))

"""Rigid alignment of a T1w to a FLAIR of the same head.

Fluid is dark in both, so their band-passed brains correlate. Mutual information over the head, the usual
measure, came out 2 mm off on spin-echo scans, whose bright fat is displaced by chemical shift.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import optimize
from scipy.spatial.transform import Rotation

from smallvessel.algorithms.anatomy.linear import PoseSearch
from smallvessel.algorithms.image.morphology import dilate, erode
from smallvessel.algorithms.image.resample import downsample, sample, smooth
from smallvessel.algorithms.image.volume import Volume, transform_points

_POINTS = 20_000
_CLEAR_GAIN = 0.01


def align_scans(flair: Volume, icv: Volume, t1w: Volume, seed: int = 0) -> tuple[NDArray, float]:
    """The map from the FLAIR's points to the T1w's, and the correlation there. Both scans are normalised."""
    coarse = downsample(icv, 2)
    inside, rng = coarse.data > 0.5, np.random.default_rng(seed)
    points = rng.permutation(coarse.grid.points()[erode(inside, 4, coarse.spacing)])[:_POINTS]
    points += rng.uniform(-1, 1, points.shape)  # off the lattice, where interpolation favours no shift
    rough, fine = (correlation_at(band_pass(flair, mm), band_pass(t1w, mm), points) for mm in (3.0, 1.0))
    # The headers usually give a good start, but not if the head was moved or a header was rewritten.
    headers = np.eye(4)
    searched = PoseSearch(flair, coarse.with_data(dilate(inside, 4, coarse.spacing)), t1w).upright((1.0,))
    pose = max((climb(rough, start, points.mean(0)) for start in (headers, searched)), key=rough)
    pose = climb(fine, pose, points.mean(0))
    # A needless move would blur a pair that came aligned.
    return (pose, fine(pose)) if fine(pose) > fine(headers) + _CLEAR_GAIN else (headers, fine(headers))


def band_pass(scan: Volume, sigma_mm: float) -> Volume:
    """The detail of a normalised scan, without its fat and lesions."""
    capped = downsample(scan.with_data(np.minimum(scan.data, 1.2)), np.maximum(scan.spacing, sigma_mm))
    return capped.with_data(smooth(capped, sigma_mm).data - smooth(capped, 4 + sigma_mm).data)


def correlation_at(fixed: Volume, source: Volume, points: NDArray) -> Callable[[NDArray], float]:
    """The correlation at these points of `fixed`, as a function of the pose that maps them to `source`."""
    goal = sample(fixed, points)

    def correlation(pose: NDArray) -> float:
        found = sample(source, transform_points(pose, points))
        seen = found != 0
        return float(np.corrcoef(goal[seen], found[seen])[0, 1]) if seen.mean() > 0.25 else -1.0

    return correlation


def climb(measure: Callable[[NDArray], float], start: NDArray, centre: NDArray) -> NDArray:
    """The rigid pose near `start` at which the measure peaks."""

    def pose(values: NDArray) -> NDArray:
        move = np.eye(4)
        move[:3, :3] = Rotation.from_rotvec(values[3:], degrees=True).as_matrix()
        move[:3, 3] = values[:3] + centre - move[:3, :3] @ centre
        return start @ move

    limits = {"xtol": 0.05, "ftol": 1e-4, "maxfev": 600}
    return pose(
        optimize.minimize(lambda x: -measure(pose(x)), np.zeros(6), method="Powell", options=limits).x
    )

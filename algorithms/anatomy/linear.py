"""Linear registration that does not depend on where, or at what angle, the head lay."""

from itertools import product
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy import optimize
from scipy.spatial.transform import Rotation

from smallvessel.algorithms.anatomy.foreground import vault_centre
from smallvessel.algorithms.image.ants_bridge import Stage, register
from smallvessel.algorithms.image.resample import downsample, resample, sample, smooth
from smallvessel.algorithms.image.volume import Volume, bounding_box, transform_points

_SEARCH_POINTS = 3000
_BRIGHTEST = 1.5  # times typical tissue; fat would otherwise outweigh the brain


def search_pose(fixed: Volume, region: Volume, moving: Volume, scales: tuple[float, ...]) -> NDArray:
    """The similarity, from fixed to moving points, that best correlates two normalised scans in `region`.

    A lattice of shifts and tilts is tried on blurred images, and the best few are refined.
    """
    coarse = [downsample(v.with_data(v.data.clip(0, _BRIGHTEST)), 4) for v in (fixed, moving)]
    start, end = map(vault_centre, coarse)
    target, source = (smooth(volume, 3) for volume in coarse)
    points = target.grid.points()[resample(region, target.grid, 0).data > 0]
    points = np.random.default_rng(0).permutation(points)[:_SEARCH_POINTS]
    goal = sample(target, points)
    source = source.with_data(np.stack([source.data, np.ones(source.shape, np.float32)], -1))

    def pose(values: NDArray) -> NDArray:
        matrix = np.eye(4)
        turn = Rotation.from_euler("xyz", values[3:6], degrees=True).as_matrix()
        matrix[:3, :3] = turn * np.clip(values[6] / 100, min(scales) - 0.1, max(scales) + 0.1)
        matrix[:3, 3] = end + values[:3] - matrix[:3, :3] @ start
        return matrix

    def mismatch(values: NDArray) -> float:
        found, seen = sample(source, transform_points(pose(values), points)).T
        seen = seen > 0
        if seen.mean() < 0.2:
            return 1.0
        first, second = goal[seen] - goal[seen].mean(), found[seen] - found[seen].mean()
        correlation = first @ second / np.sqrt((first @ first) * (second @ second) + 1e-12)
        return -float(correlation) * seen.mean() ** 0.25  # a sliver of overlap correlates by chance

    tilts = [(pitch, 0, 0) for pitch in (-45, -30, -15, 0, 15, 30, 45)]
    tilts += [(pitch, *side) for pitch in (-15, 15) for a in (-25, 25) for side in ((a, 0), (0, a))]
    lattice = product((-12, 0, 12), (-24, -12, 0, 12, 24, 36), tilts, scales)
    starts = sorted((np.array([0, y, z, *tilt, 100 * scale]) for y, z, tilt, scale in lattice), key=mismatch)
    simplex = np.vstack([np.zeros(7), 6 * np.eye(7)])
    refined = [
        optimize.minimize(
            mismatch,
            values,
            method="Nelder-Mead",
            options={"initial_simplex": values + simplex, "xatol": 0.3, "fatol": 1e-3, "maxfev": 400},
        )
        for values in starts[:4]
    ]
    return pose(min(refined, key=lambda result: result.fun).x)


def refine_linear(
    fixed: Volume, region: Volume, moving: Volume, initial: NDArray, stage: Stage, scratch: Path, seed: int
) -> NDArray:
    """Improve `initial` by mutual information inside `region` of the fixed image, on a 2 mm grid."""
    target = downsample(fixed.cropped(bounding_box(region.data, 4 / region.spacing)), 2)
    source = downsample(moving.with_data(moving.data.clip(0, 2 * _BRIGHTEST)), 2)
    mask = resample(region, target.grid, 0)
    return register(target, source, scratch, [stage], initial=initial, fixed_mask=mask, seed=seed).affine

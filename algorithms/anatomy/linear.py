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


class PoseSearch:
    """Finds the similarity, from fixed to moving points, that best correlates two normalised scans.

    A lattice of shifts and tilts is tried on blurred images, and the best few are refined. `scanned`
    is the part of the moving scan that counts.
    """

    def __init__(self, fixed: Volume, region: Volume, moving: Volume, scanned: Volume | None = None) -> None:
        coarse = [downsample(scan.with_data(scan.data.clip(0, _BRIGHTEST)), 4) for scan in (fixed, moving)]
        self._start, self._end = map(vault_centre, coarse)
        target, source = (smooth(volume, 3) for volume in coarse)
        points = target.grid.points()[resample(region, target.grid, 0).data > 0]
        self._points = np.random.default_rng(0).permutation(points)[:_SEARCH_POINTS]
        self._goal = sample(target, self._points)
        seen = resample(scanned, source.grid, extend=True).data if scanned else np.ones_like(source.data)
        self._source = source.with_data(np.stack([source.data, seen], -1))

    def score(self, pose: NDArray) -> float:
        """The correlation inside the region, lessened where the scans overlap little."""
        found, seen = sample(self._source, transform_points(pose, self._points)).T
        seen = seen > 0.5
        if seen.mean() < 0.2:
            return -1.0
        first, second = self._goal[seen] - self._goal[seen].mean(), found[seen] - found[seen].mean()
        correlation = first @ second / np.sqrt((first @ first) * (second @ second) + 1e-12)
        return float(correlation * seen.mean() ** 0.25)

    def upright(self, scales: tuple[float, ...]) -> NDArray:
        """The best pose of a head that lies as heads do in a scanner."""
        tilts = [(pitch, 0, 0) for pitch in (-45, -30, -15, 0, 15, 30, 45)]
        tilts += [(pitch, *side) for pitch in (-15, 15) for a in (-25, 25) for side in ((a, 0), (0, a))]
        lattice = product((-12, 0, 12), (-24, -12, 0, 12, 24, 36), tilts, scales)
        return self._best([np.array([0, y, z, *tilt, 100 * scale]) for y, z, tilt, scale in lattice], scales)

    def overturned(self, scales: tuple[float, ...]) -> NDArray:
        """The best pose that starts from swapped or reversed axes, as a wrong header gives."""
        turns = [turn for turn in Rotation.create_group("O") if turn.magnitude() > 0.1]
        tilted = [
            turn * Rotation.from_euler("x", tilt, degrees=True) for turn in turns for tilt in (-17, 3, 19)
        ]
        lattice = product(tilted, scales)
        return self._best(
            [np.array([0, 0, 0, *t.as_rotvec(degrees=True), 100 * s]) for t, s in lattice], scales
        )

    def _best(self, starts: list[NDArray], scales: tuple[float, ...]) -> NDArray:
        def pose(values: NDArray) -> NDArray:
            matrix = np.eye(4)
            turn = Rotation.from_rotvec(values[3:6], degrees=True).as_matrix()
            matrix[:3, :3] = turn * np.clip(values[6] / 100, min(scales), max(scales))
            matrix[:3, 3] = self._end + values[:3] - matrix[:3, :3] @ self._start
            return matrix

        def mismatch(values: NDArray) -> float:
            return -self.score(pose(values))

        simplex = np.vstack([np.zeros(7), np.diag([6, 6, 6, 6, 6, 6, -3])])
        limits = {"xatol": 0.3, "fatol": 1e-3, "maxfev": 400}
        refined = [
            optimize.minimize(
                mismatch, at, method="Nelder-Mead", options={"initial_simplex": at + simplex, **limits}
            )
            for at in sorted(starts, key=mismatch)[:4]
        ]
        return pose(min(refined, key=lambda result: result.fun).x)


def refine_linear(
    fixed: Volume,
    region: Volume,
    moving: Volume,
    initial: NDArray,
    stage: Stage,
    scratch: Path,
    seed: int,
    scanned: Volume | None = None,
) -> NDArray:
    """Improve `initial` by mutual information inside `region` of the fixed image, on a 2 mm grid."""
    target = downsample(fixed.cropped(bounding_box(region.data, 4 / region.spacing)), 2)
    source = downsample(moving.with_data(moving.data.clip(0, 2 * _BRIGHTEST)), 2)
    mask = resample(region, target.grid, 0)
    return register(
        target, source, scratch, [stage], initial=initial, fixed_mask=mask, moving_mask=scanned, seed=seed
    ).affine

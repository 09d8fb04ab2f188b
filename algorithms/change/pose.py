"""Linear alignment of two visits in which neither is the reference.

Each visit has a pose: the map from a common space to its own. Every step moves the two by halves in opposite
directions (after Reuter et al., NeuroImage 2012), so swapping the visits swaps the poses and nothing else.
"""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import expm
from scipy.spatial.transform import Rotation

from smallvessel.algorithms.image.resample import sample
from smallvessel.algorithms.image.volume import Volume, transform_points

Freedom = Literal["rigid", "affine"]
Poses = tuple[NDArray, NDArray]
_STEPS = 12
_SETTLED_MM = 0.005
_SLOPE_MM = 0.5


def rigid_fit(points: NDArray, targets: NDArray) -> NDArray:
    """The rigid map that takes points nearest to their targets."""
    start, end = points.mean(0, dtype=float), targets.mean(0, dtype=float)
    pose = np.eye(4)
    pose[:3, :3] = Rotation.align_vectors(targets - end, points - start)[0].as_matrix()
    pose[:3, 3] = end - pose[:3, :3] @ start
    return pose


def is_scanned(scan: Volume, points: NDArray, margin_mm: float = 0) -> NDArray[np.bool_]:
    """Whether points lie between the outermost voxels' centres, by this margin."""
    indices = transform_points(np.linalg.inv(scan.affine), points)
    inside = np.ones(points.shape[:-1], bool)
    for axis, (size, margin) in enumerate(zip(scan.shape, margin_mm / scan.spacing, strict=False)):
        inside &= (indices[..., axis] >= margin) & (indices[..., axis] <= size - 1 - margin)
    return inside


def refine_poses(scans: Sequence[Volume], poses: Poses, points: NDArray, freedom: Freedom) -> Poses:
    """Robust Gauss-Newton on the scans' difference at common `points`, allowing for a smooth gain."""
    centre = points.mean(0)
    offsets = (points - centre).astype(float)
    generators = _generators(freedom)
    motions = np.einsum("gij,nj->ngi", generators[:, :3], np.c_[offsets, np.ones(len(offsets))])
    smooth_terms = _quadratic_terms(offsets / 100)
    to_centre = np.eye(4)
    to_centre[:3, 3] = centre
    for _ in range(_STEPS):
        (first, first_slope), (second, second_slope) = (
            _with_slopes(scan, pose, points) for scan, pose in zip(scans, poses, strict=True)
        )
        seen = np.logical_and(
            *(is_scanned(s, transform_points(p, points), 1) for s, p in zip(scans, poses, strict=True))
        )
        if seen.mean() < 0.05:
            break
        mean = (first + second)[:, None] / 2
        by_motion = np.einsum("ngi,ni->ng", motions, (first_slope + second_slope) / 2)
        design = np.c_[by_motion, smooth_terms * mean, np.ones_like(mean), np.minimum(mean, 1.5) ** 2]
        step = robust_fit(design[seen], (first - second)[seen])[: len(generators)]
        half = to_centre @ expm(np.tensordot(step, generators, 1) / 2) @ np.linalg.inv(to_centre)
        poses = poses[0] @ np.linalg.inv(half), poses[1] @ half
        if np.linalg.norm(np.einsum("ngi,g->ni", motions[::50], step), axis=1).max() < _SETTLED_MM:
            break
    return poses


def robust_fit(design: NDArray, values: NDArray, rounds: int = 4) -> NDArray:
    """Least squares with Cauchy's weights, so that what really changed has little say."""
    weights = np.ones(len(values))
    for _ in range(rounds):
        weighted = design.T * weights
        solution = np.linalg.lstsq(weighted @ design, weighted @ values, rcond=1e-12)[0]
        residual = values - design @ solution
        weights = 1 / (1 + np.square(residual / (3.5 * np.median(abs(residual)) + 1e-6)))
    return solution


def _generators(freedom: Freedom) -> NDArray:
    """Small motions as 4×4 matrices: shifts of 1 mm, and turns or strains of 1%."""
    units = np.eye(16).reshape(4, 4, 4, 4)
    turns = [units[i, j] - units[j, i] for i, j in ((0, 1), (0, 2), (1, 2))]
    linear = turns if freedom == "rigid" else list(units[:3, :3].reshape(9, 4, 4))
    return np.array([*units[:3, 3], *(np.array(linear) / 100)])


def _quadratic_terms(offsets: NDArray) -> NDArray:
    padded = np.c_[np.ones(len(offsets)), offsets]
    rows, columns = np.triu_indices(4)
    return padded[:, rows] * padded[:, columns]


def _with_slopes(scan: Volume, pose: NDArray, points: NDArray) -> tuple[NDArray, NDArray]:
    around = points + _SLOPE_MM * np.concatenate([np.zeros((1, 3)), np.eye(3), -np.eye(3)])[:, None]
    values = sample(scan, transform_points(pose, around.astype(np.float32)), extend=True).astype(float)
    return values[0], (values[1:4] - values[4:]).T / (2 * _SLOPE_MM)

"""The scanner's scaling between two visits, from the bone of the vault.

The brain shrinks and the scalp swells, by as much as a scanner drifts. So only the layer between them is
matched, along lines that cross it, each with a brightness and contrast of its own.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.change.pose import Poses, is_scanned
from smallvessel.algorithms.image.resample import sample, smooth
from smallvessel.algorithms.image.volume import Volume, transform_points

_BONE_MM, _SCALP_MM = np.arange(3, 9.1, 0.5), np.arange(7, 15.0)  # outside the intracranial mask
_SIGMA_MM, _SURFACE_SIGMA_MM = 1.0, 4.0
_FAINTEST_SCALP = 0.08  # of the brain's brightness; with its fat suppressed it has about 0.2
_LEAST_CORRELATION = 0.5
_FEWEST_LINES, _MOST_LINES = 200, 3000
_STEPS, _SETTLED_MM = 25, 0.002


def scanner_scaling(scans: Sequence[Volume], poses: Poses, inside: Volume) -> float | None:
    """The second skull's apparent volume over the first's. None if either scan lacks one, or they differ.

    `poses` align the brains, and `inside` is the intracranial mask in their common space. The skull may
    differ from that alignment by a shift and one factor only: a vault has no floor, and often no top in the
    scan, so a stretch along each axis could not be told from a shift.
    """
    feet, normals = _vault(inside)
    for scan, pose in zip(scans, poses, strict=True):  # the blur is one-sided at the edge of a scan
        ends = transform_points(pose, feet[:, None] + normals[:, None] * _BONE_MM[[0, -1], None])
        seen = is_scanned(scan, ends, 2 * _SIGMA_MM).all(1)
        feet, normals = feet[seen], normals[seen]
    if len(feet) < _FEWEST_LINES:
        return None
    # A voxel's width and linear interpolation together blur by half its side.
    coarsest = np.maximum(*(scan.spacing for scan in scans))
    scans = [smooth(scan, np.sqrt(_SIGMA_MM**2 + (coarsest**2 - scan.spacing**2) / 4)) for scan in scans]

    def along(visit: int, depths: NDArray) -> NDArray:
        points = (feet[:, None] + normals[:, None] * depths[..., None]).astype(np.float32)
        return sample(scans[visit], transform_points(poses[visit], points), extend=True).astype(float)

    if any(np.median(along(visit, _SCALP_MM).max(1)) < _FAINTEST_SCALP for visit in (0, 1)):
        return None
    reach = _dot(feet - feet.mean(0), normals) + _BONE_MM.mean()
    design, fitted = np.c_[normals, reach], np.zeros(4)  # a shift, and the logarithm of the factor
    for _ in range(_STEPS):
        half = (design @ fitted)[:, None] / 2
        (first, first_slope), (second, second_slope) = (
            _standardized(*(along(visit, _BONE_MM + sign * half + mm) for mm in (0, -0.5, 0.5)))
            for visit, sign in ((0, -1), (1, 1))
        )
        mean, slope = _unit(first + second), (first_slope + second_slope) / 2
        slope -= mean * _dot(slope, mean)[:, None]
        misfit = _dot(first - second, first - second)
        weighted = design.T / (misfit + np.median(misfit) + 1e-6)
        stiffness, pull = (weighted * _dot(slope, slope)) @ design, weighted @ _dot(slope, first - second)
        fitted += (step := np.linalg.lstsq(stiffness, pull)[0])
        if abs(design @ step).max() < _SETTLED_MM:
            break
    if np.median(_dot(first, second)) < _LEAST_CORRELATION:
        return None
    return float(np.exp(3 * fitted[3]) * np.linalg.det(poses[1]) / np.linalg.det(poses[0]))


def _vault(inside: Volume) -> tuple[NDArray, NDArray]:
    """Points on the mask's surface, and its outward normals. The grid's axes are those of the world."""
    level, spacing = smooth(inside, _SURFACE_SIGMA_MM).data - 0.5, float(inside.spacing[0])
    slopes = np.stack(np.gradient(level, spacing), -1)
    steepness = np.linalg.norm(slopes, axis=-1)
    near = abs(level) < steepness * spacing / 2
    normals = -slopes[near] / steepness[near, None]
    feet = inside.grid.points()[near] + normals * (level[near] / steepness[near])[:, None]
    # Above the orbits in front, and the neck behind: the jaw and the neck move.
    chosen = np.flatnonzero(feet[:, 2] > -10 + 0.3 * feet[:, 1])
    chosen = chosen[:: len(chosen) // _MOST_LINES + 1]
    return feet[chosen], normals[chosen]


def _standardized(values: NDArray, inward: NDArray, outward: NDArray) -> tuple[NDArray, NDArray]:
    """Each line with a mean of 0 and a length of 1, and its slope on that scale."""
    values, slopes = (rows - rows.mean(1, keepdims=True) for rows in (values, outward - inward))
    length = np.linalg.norm(values, axis=1, keepdims=True) + 1e-4
    return values / length, slopes / length


def _unit(rows: NDArray) -> NDArray:
    return rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-9)


def _dot(first: NDArray, second: NDArray) -> NDArray:
    return np.einsum("ni,ni->n", first, second)

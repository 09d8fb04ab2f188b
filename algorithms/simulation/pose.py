"""Where a head lies in MNI space, roughly, from its tissue classes alone."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, optimize

from smallvessel.algorithms.simulation.tissues import Tissue

# Rough MNI centroids (y, z) of paired structures, and the box of the cerebrum, in mm.
_CENTROIDS = {
    Tissue.CORTEX: (-22, 16),
    Tissue.WHITE: (-19, 20),
    Tissue.CEREBELLAR_CORTEX: (-62, -35),
    Tissue.HIPPOCAMPUS: (-22, -14),
    Tissue.CAUDATE: (10, 8),
    Tissue.THALAMUS: (-19, 7),
}
_CEREBRUM_BOX = np.array([[-66.0, -101.0, -41.0], [66.0, 66.0, 74.0]])


def fit_to_mni(tissue: NDArray[np.uint8]) -> NDArray[np.float64]:
    """An affine from 1 mm voxels in RAS order: yaw and roll from symmetry, pitch from centroids."""
    coarse = tissue[::2, ::2, ::2]
    cerebrum = 2.0 * np.argwhere((coarse == Tissue.CORTEX) | (coarse == Tissue.WHITE))
    found = [kind for kind in _CENTROIDS if (coarse == kind).any()]
    centroids = np.array([2.0 * np.argwhere(coarse == kind).mean(0) for kind in found])
    target = np.array([(0.0, *_CENTROIDS[kind]) for kind in found])
    right = _across_midplane(coarse)
    centroids -= centroids.mean(0) + np.outer((centroids - centroids.mean(0)) @ right, right)
    u, _, vt = np.linalg.svd((target - target.mean(0)).T @ centroids + np.outer((1, 0, 0), right))
    rotation = u @ np.diag([1, 1, np.linalg.det(u @ vt)]) @ vt
    low, high = np.percentile(cerebrum @ rotation.T, (0.2, 99.8), axis=0)
    scale = (_CEREBRUM_BOX[1] - _CEREBRUM_BOX[0]) / (high - low)
    affine = np.eye(4)
    affine[:3, :3] = scale[:, None] * rotation
    affine[:3, 3] = _CEREBRUM_BOX[0] - scale * low
    return affine


def _across_midplane(tissue: NDArray[np.uint8]) -> NDArray[np.float64]:
    """The normal of the plane that best mirrors the brain.

    The centroids lie nearly in a line, and would leave it up to 20° astray.
    """
    brain = tissue >= Tissue.CORTEX
    blurred = ndimage.gaussian_filter(brain.astype(np.float32), 2.0)
    points = np.argwhere(brain)[::13].astype(float)
    centred, values = points - points.mean(0), ndimage.map_coordinates(blurred, points.T, order=1)

    def normal(plane: NDArray) -> NDArray:
        return np.array([1, *plane[:2]]) / np.hypot(1, np.hypot(*plane[:2]))

    def mismatch(plane: NDArray) -> NDArray:
        mirrored = points - 2 * np.outer(centred @ normal(plane) - plane[2], normal(plane))
        return ndimage.map_coordinates(blurred, mirrored.T, order=1, output=float) - values

    return normal(optimize.least_squares(mismatch, np.zeros(3), x_scale=(0.03, 0.03, 1), xtol=1e-3).x)

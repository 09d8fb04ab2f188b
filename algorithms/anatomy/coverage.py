"""Where a scan stops short of the brain."""

import numpy as np
from scipy.spatial import ConvexHull

from smallvessel.algorithms.image.morphology import erode
from smallvessel.algorithms.image.resample import regrid, resample
from smallvessel.algorithms.image.volume import Volume

_GRID_MM = 2.0
_SKIN_MM = 4.0
# Averaged over its outer 4 mm, a skull's dome has a section of about 1,300 mm².
_FLAT_MM2 = 3500
_FACETS = 40


def scanned_region(icv: Volume) -> Volume:
    """The field of view, less what lies beyond a flat face of the brain.

    A scan that was resampled after it was acquired hides its true edge among zeros. Taken for the brain's
    surface, that edge would squash the template and hide the loss.
    """
    mask = resample(icv, regrid(icv.grid, _GRID_MM), 0, extend=True)
    points = mask.grid.points()
    inside, surface = points[mask.data], points[mask.data & ~erode(mask.data, _GRID_MM, mask.spacing)]
    hull = ConvexHull(surface if len(surface) > 100 else inside, qhull_options="QJ")
    first, second, third = np.moveaxis(hull.points[hull.simplices], 1, 0)
    areas = np.linalg.norm(np.cross(second - first, third - first), axis=1)
    scanned = np.ones(mask.shape, bool)
    for *normal, offset in hull.equations[np.argsort(-areas)[:_FACETS]].astype(np.float32):
        skin = np.count_nonzero(inside @ normal + offset > _GRID_MM / 2 - _SKIN_MM)
        if skin * _GRID_MM**3 / _SKIN_MM > _FLAT_MM2:
            scanned &= points @ normal + offset < _GRID_MM / 2
    return mask.with_data(scanned)

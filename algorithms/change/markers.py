"""The volumes of change, in all and by place."""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from smallvessel.algorithms.anatomy.labels import Lobe, Structure
from smallvessel.algorithms.change.alignment import AlignedPair
from smallvessel.algorithms.change.lesions import GAINED, LOST, Change, LesionChange
from smallvessel.algorithms.change.space import Visits
from smallvessel.algorithms.change.visit import Visit
from smallvessel.algorithms.image.morphology import nearest_label
from smallvessel.algorithms.image.resample import sample
from smallvessel.algorithms.image.volume import transform_points
from smallvessel.algorithms.wmh.markers import PERIVENTRICULAR_MM


def change_markers(visits: Visits, pair: AlignedPair, found: LesionChange) -> dict[str, float]:
    """Volumes are in ml of the common space, whose size is midway between the visits'."""
    voxels = np.concatenate([np.zeros((0, 3), int), *(patch.voxels for patch in found.patches)])
    kinds = np.repeat([p.kind for p in found.patches], np.array([len(p.voxels) for p in found.patches], int))
    gained, lost, ml = np.isin(kinds, GAINED), np.isin(kinds, LOST), pair.grid.voxel_ml

    def balance(place: str, shares: NDArray) -> dict[str, float]:
        more, less = float(shares[gained].sum()) * ml, float(shares[lost].sum()) * ml
        return {f"wmh_gained{place}_ml": more, f"wmh_lost{place}_ml": less, f"wmh_net{place}_ml": more - less}

    markers = balance("", np.ones(len(kinds)))
    markers |= {
        f"wmh_{kind.name.lower()}_ml": np.count_nonzero(kinds == kind) * ml
        for kind in Change
        if kind != Change.STABLE
    }
    markers["new_lesion_count"] = sum(patch.kind == Change.NEW for patch in found.patches)
    markers["wmh_detectable_ml"] = found.detectable_ml
    points = transform_points(pair.grid.affine, voxels.astype(np.float32))
    first, second = (_places(v, at.to_visit(points)) for v, at in zip(visits, pair.placements, strict=True))
    for place in first:  # each visit's labels have half a say
        markers |= balance(f"_{place}", (first[place] + second[place]) / 2)
    return markers


def _places(visit: Visit, points: NDArray) -> dict[str, NDArray]:
    """For each region, 1 at the points inside it and 0 elsewhere; NaN where that cannot be told."""
    lobes = sample(visit.flair.with_data(visit.lobes), points, 0)
    if not lobes.all():
        filled = visit.flair.with_data(nearest_label(visit.lobes, visit.flair.spacing))
        lobes = sample(filled, points, 0, extend=True)
    near = np.full(len(points), np.nan)
    if (ventricles := np.argwhere(visit.structures == Structure.LATERAL_VENTRICLES)).size:
        tree = KDTree(transform_points(visit.flair.affine, ventricles.astype(float)))
        near = np.isfinite(tree.query(points, distance_upper_bound=PERIVENTRICULAR_MM)[0]).astype(float)
    by_lobe = {lobe.name.lower(): (lobes == lobe).astype(float) for lobe in Lobe}
    return {"periventricular": near, "deep": 1 - near, **by_lobe}

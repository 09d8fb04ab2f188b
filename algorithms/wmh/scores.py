"""Agreement of a WMH mask with a reference, by the measures of segcsvd and of the WMH 2017 challenge."""

from typing import SupportsFloat

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from smallvessel.algorithms.cnn.sampling import thick_axis
from smallvessel.algorithms.image.morphology import FULLY_CONNECTED, distance_to
from smallvessel.algorithms.image.volume import Volume, bounding_box
from smallvessel.algorithms.overlap import dice

LESION, IGNORED = 1, 2
SURFACE_TOLERANCE_MM = 1.0


def split_reference(labels: NDArray) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """The lesions of a reference, and the voxels that count: all but those of label 2."""
    return labels == LESION, labels != IGNORED


def score(predicted: NDArray, reference: Volume) -> dict[str, float]:
    """Every score of a mask on the reference's grid. One that is undefined, as for an empty mask, is NaN."""
    truth, counted = split_reference(reference.data)
    found = predicted.astype(bool) & counted
    box = bounding_box(truth | found, 1)
    truth, found = truth[box], found[box]
    true_count, found_count, hits = (np.count_nonzero(mask) for mask in (truth, found, truth & found))
    recall, precision = _share_touched(truth, found), _share_touched(found, truth)
    both = true_count and found_count
    return {
        "dice": dice(truth, found),
        "sensitivity": _ratio(hits, true_count),
        "precision": _ratio(hits, found_count),
        "avd_percent": 100 * _ratio(abs(found_count - true_count), true_count),
        "abs_log_volume_ratio": abs(float(np.log(found_count / true_count))) if both else np.nan,
        **_surface_scores(truth, found, reference.spacing),
        "lesion_recall": recall,
        "lesion_f1": 0.0 if 0 in (recall, precision) else 2 * recall * precision / (recall + precision),
        "volume_ml": found_count * reference.voxel_ml,
        "reference_volume_ml": true_count * reference.voxel_ml,
    }


def _ratio(numerator: SupportsFloat, denominator: SupportsFloat) -> float:
    return float(numerator) / float(denominator) if denominator else np.nan


def _share_touched(mask: NDArray, other: NDArray) -> float:
    labels, count = ndimage.label(mask, FULLY_CONNECTED)
    return _ratio(np.count_nonzero(np.unique(labels[other])), count)


def _surface_scores(truth: NDArray, found: NDArray, spacing: NDArray) -> dict[str, float]:
    """From the distances between the masks' boundary voxels, taken in both directions."""
    if not truth.any() or not found.any():
        return {"surface_dice": 0.0 if truth.any() or found.any() else np.nan, "hausdorff95_mm": np.nan}
    around = None
    if (across := thick_axis(spacing)) is not None:
        # Within slices, as in the WMH challenge: in 3D, nearly every voxel of a thick slice is boundary.
        around = np.expand_dims(np.ones((3, 3), bool), across)
    edges = [mask & ~ndimage.binary_erosion(mask, around) for mask in (truth, found)]
    distances = [distance_to(other, spacing)[edge] for edge, other in (edges, edges[::-1])]
    return {
        "surface_dice": float(np.mean(np.concatenate(distances) <= SURFACE_TOLERANCE_MM + 1e-4)),
        "hausdorff95_mm": max(float(np.percentile(way, 95)) for way in distances),
    }

"""Telling a slab from a whole brain by its voxels, whatever grid it was padded or resampled to."""

import numpy as np

from smallvessel.algorithms.image.signal import remove_offset
from smallvessel.algorithms.image.volume import Volume

_STEP_MM = 3.0


def tissue_thickness(scan: Volume) -> float:
    """The tissue's extent in mm along the direction in which it spreads least. It is 0 for a blank scan."""
    steps = np.maximum(_STEP_MM // scan.spacing, 1).astype(int)
    data = np.ascontiguousarray(scan.data[:: steps[0], :: steps[1], :: steps[2]])
    signal = remove_offset(data) if data.min() < data.max() else abs(data)
    if not signal.any():
        return 0.0
    axes = scan.affine[:3, :3] * steps
    points = np.argwhere(signal > 0.2 * np.percentile(signal[signal > 0], 98)) @ axes.T
    points -= points.mean(0)
    across = np.linalg.eigh(points.T @ points)[1][:, 0]
    # The ends of the range, short of stray voxels, and the depth of one voxel.
    return float(np.ptp(np.percentile(points @ across, (0.02, 99.98))) + abs(across @ axes).max())

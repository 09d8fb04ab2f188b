"""Reading users' WMH masks, whichever way they hold their labels."""

from pathlib import Path

import numpy as np

from smallvessel.algorithms.errors import InputError
from smallvessel.algorithms.image.volume import Grid, Volume
from smallvessel.algorithms.wmh.scores import IGNORED, LESION
from smallvessel.interfaces.io.images import load_volume


def load_wmh_labels(path: str | Path) -> Volume:
    """1 for WMH and 2 for other pathology, from such labels, a binary mask or a probability map (at 0.5)."""
    volume = load_volume(path)
    values = np.unique(volume.data[volume.data != 0])
    if not values.size or (values[0] > -1e-3 and values[-1] < 1.001):
        labels = volume.data >= 0.5
    elif np.isin(values.round(3), (LESION, IGNORED)).all():
        labels = np.rint(volume.data)
    elif values.size == 1 and values[0] > 0:
        labels = volume.data > 0
    else:
        cause = f"it holds {values.size} values from {values[0]:g} to {values[-1]:g}, so it is no WMH mask"
        raise InputError(
            cause, "Give a binary mask, probabilities, or 1 for WMH and 2 for other lesions", path
        )
    return volume.with_data(labels.astype(np.uint8))


def grid_difference(grid: Grid, expected: Grid) -> str | None:
    """Both grids are in RAS+ order, so only a real difference counts."""
    if tuple(grid.shape) != tuple(expected.shape):
        return f"its shape is {grid.shape}, not {expected.shape}"
    return None if np.allclose(grid.affine, expected.affine, atol=0.02) else "its header puts it elsewhere"


def require_grid(grid: Grid, path: str | Path, expected: Grid, expected_path: str | Path) -> None:
    if how := grid_difference(grid, expected):
        cause = f"it is not on the grid of {expected_path}: {how}"
        raise InputError(cause, "Resample it onto that image, or correct its header", path)

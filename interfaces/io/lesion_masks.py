"""Reading users' masks of lesions to exclude, and finding the scan that each was drawn on."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from smallvessel.algorithms.errors import InputError
from smallvessel.algorithms.image.volume import Volume
from smallvessel.algorithms.wmh.scores import IGNORED
from smallvessel.interfaces.io.images import load_volume, read_voxels
from smallvessel.interfaces.io.masks import grid_difference, load_wmh_labels
from smallvessel.interfaces.io.sparse_images import canonical_grid

_MOST_LABELS = 50


def is_wmh_mask(path: str | Path) -> bool:
    return "_label-WMH_" in Path(path).name


def holds_other_lesions(path: str | Path) -> bool:
    """Whether a WMH mask has any label 2."""
    return bool(abs(float(np.nanmax(read_voxels(path))) - IGNORED) < 1e-3)


def load_lesion_mask(path: str | Path) -> Volume:
    """Every label, a probability from 0.5 up, or label 2 of a WMH mask."""
    if is_wmh_mask(path):
        labels = load_wmh_labels(path)
        return labels.with_data(labels.data == IGNORED)
    volume = load_volume(path)
    values = np.unique(volume.data[abs(volume.data) > 1e-3])
    whole = values.size <= _MOST_LABELS and np.allclose(values, np.rint(values), atol=1e-3)
    if (values > 0).all() and (whole or values.size == 1):
        return volume.with_data(volume.data > 1e-3)
    if values[0] > -0.5 and values[-1] < 1.5:  # with room for the ringing of an interpolation
        return volume.with_data(volume.data >= 0.5)
    cause = f"it holds {values.size} values from {values[0]:g} to {values[-1]:g}, so it is no lesion mask"
    raise InputError(cause, "Give a mask that is 1 in the lesion and 0 elsewhere", path)


def drawn_on(mask: str | Path, scans: Mapping[str, str | Path]) -> str:
    """Which of the scans, by contrast, has the mask's grid.

    If both have, its `space` decides. Without one, a dataset's `_roi` is the T1w's, as in fMRIPrep.
    """
    name, grid = Path(mask).name, canonical_grid(mask)
    differences = {contrast: grid_difference(grid, canonical_grid(scan)) for contrast, scan in scans.items()}
    fitting = [contrast for contrast, difference in differences.items() if not difference]
    if not fitting:
        how = "; ".join(f"against {Path(scans[key]).name}, {text}" for key, text in differences.items())
        cause = f"this lesion mask is on no known grid: {how or 'the session has no T1w or FLAIR'}"
        raise InputError(cause, "Resample it onto the T1w or the FLAIR, or correct its header", mask)
    for_t1w = "_space-T1w_" in name or ("_roi." in name and "_space-FLAIR_" not in name)
    preferred = "T1w" if for_t1w and not is_wmh_mask(mask) else "FLAIR"
    return preferred if preferred in fitting else fitting[0]

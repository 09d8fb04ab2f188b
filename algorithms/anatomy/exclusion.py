"""Infarcts, tumours and other lesions that are kept out of every measure."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from smallvessel.algorithms.errors import InputError
from smallvessel.algorithms.image.morphology import FULLY_CONNECTED
from smallvessel.algorithms.image.resample import resample, smooth
from smallvessel.algorithms.image.volume import Grid, Volume, bounding_box

_MOST_OF_BRAIN = 0.5
_MOST_OUTSIDE = 0.5
_TOUCHED = 0.02  # of a voxel


def mask_on_grid(mask: Volume, grid: Grid) -> NDArray[np.bool_]:
    """The voxels of another grid that hold most of each lesion, as many as keep its volume.

    A cut at one half would lose a small infarct that lies between two thick slices.
    """
    if mask.grid.matches(grid):
        return mask.data
    turn = abs(np.linalg.solve(mask.affine[:3, :3] / mask.spacing, grid.affine[:3, :3]))
    sigma = np.sqrt(np.maximum(np.square(turn).sum(1) - mask.spacing**2, 0)) / 2.355
    part = mask.cropped(bounding_box(mask.data, 3 * sigma / mask.spacing + 2))
    share = resample(smooth(part, sigma), grid).data
    lesions = ndimage.label(share > _TOUCHED, FULLY_CONNECTED)[0]
    moved = np.zeros(grid.shape, bool)
    for number, box in enumerate(ndimage.find_objects(lesions), 1):
        own = share[box] * (lesions[box] == number)
        fullest = np.argsort(-own, axis=None, kind="stable")[: max(round(own.sum(dtype=float)), 1)]
        moved[box][np.unravel_index(fullest, own.shape)] = True
    return moved


def require_plausible(lesions: NDArray, brain: NDArray) -> None:
    if (share := float(lesions[brain].mean())) > _MOST_OF_BRAIN:
        raise InputError(
            f"the lesion mask covers {share:.0%} of the brain",
            "Give a mask that is 1 in the lesion and 0 elsewhere, not its inverse or a brain mask",
        )


def exclusion_flags(lesions: NDArray, icv: NDArray) -> dict[str, str]:
    if not lesions.any() or (outside := 1 - icv[lesions].mean()) <= _MOST_OUTSIDE:
        return {}
    reason = f"{outside:.0%} of the excluded lesion lies outside the brain. Check its mask against the scan."
    return {"lesion_outside_brain": reason}

"""Confluence: how closely the voxels of WMH crowd together, from 0 (scattered) to 1 (a solid sheet).

    Conf(A) = Σ A·(k∗A) / (C·ΣA),    k = exp(−s·d²),    d in voxels

C makes an image of ones score 1. The kernel is separable, so a matrix product along each axis gives the
exact sum over all pairs of voxels.
"""

from typing import Literal

import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.errors import InputError
from smallvessel.algorithms.image.volume import Volume, bounding_box

Variant = Literal["paper", "script"]
DECAY = 0.04
_SCRIPT_DECAY = 0.05
_SCRIPT_MAXIMUM = 30.20349728


def array_confluence(wmh: NDArray, decay: float = DECAY) -> float:
    """The published formula for a slice, or its 3D form for a volume. NaN if there is no WMH."""
    total = wmh.sum(dtype=np.float64)
    if total == 0:
        return np.nan
    maximum = np.prod([_kernel(size, decay).sum() / size for size in wmh.shape])
    return float(_interaction(wmh, decay) / (maximum * total))


def slice_confluences(wmh: Volume, variant: Variant = "paper") -> NDArray[np.float64]:
    """A value for each axial slice, in stored order; NaN where a slice does not count.

    `wmh` holds probabilities or a binary mask. `script` follows the authors' released script.
    """
    data = wmh.data if variant == "script" else _probabilities(wmh.data)
    measure = _script_confluence if variant == "script" else array_confluence
    return np.array([measure(plane) for plane in np.moveaxis(data, axial_axis(wmh), 0)])


def confluence(wmh: Volume, variant: Variant = "paper") -> float:
    """The mean over the axial slices that hold WMH. NaN if none does."""
    values = slice_confluences(wmh, variant)
    return float(np.nanmean(values)) if np.isfinite(values).any() else np.nan


def confluence_3d(wmh: Volume) -> float:
    return array_confluence(_probabilities(wmh.data))


def axial_axis(volume: Volume) -> int:
    """The array axis that points most nearly from foot to head."""
    return int(np.argmax(abs(volume.affine[2, :3]) / volume.spacing))


def _probabilities(data: NDArray) -> NDArray:
    low, high = float(data.min()), float(data.max())
    if low >= 0 and high <= 1.001:  # a stored slope can round 1 upwards
        return data
    if low == 0 and np.all((data == 0) | (data == high)):  # a mask saved as 0 and 255
        return data > 0
    cause = f"its values run from {low:g} to {high:g}, so it is neither a mask nor a probability map"
    raise InputError(cause, "Keep only the WMH label, or scale the values to lie from 0 to 1")


def _script_confluence(plane: NDArray) -> float:
    count = np.count_nonzero(plane > 0)
    if count < 2:
        return np.nan
    return (_interaction(plane > 0, _SCRIPT_DECAY) - count) / 2 / count / _SCRIPT_MAXIMUM


def _kernel(size: int, decay: float) -> NDArray:
    offsets = np.arange(size)
    return np.exp(-decay * offsets**2.0)[abs(np.subtract.outer(offsets, offsets))]


def _interaction(wmh: NDArray, decay: float) -> float:
    lesion = blurred = wmh[bounding_box(wmh)].astype(np.float64)
    for size in lesion.shape:  # each product moves its axis to the end
        blurred = np.tensordot(blurred, _kernel(size, decay), (0, 0))
    return float(np.sum(lesion * blurred))

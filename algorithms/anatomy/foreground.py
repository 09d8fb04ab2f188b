"""Telling the head from the air, before anything is known of the anatomy."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from smallvessel.algorithms.errors import InputError
from smallvessel.algorithms.image.morphology import largest_component
from smallvessel.algorithms.image.resample import downsample
from smallvessel.algorithms.image.signal import remove_offset
from smallvessel.algorithms.image.volume import Volume

_SMALLEST_HEAD_ML = 150


def normalise(image: Volume) -> Volume:
    """Scale a scan so that its background is 0 and its typical tissue 1, whatever its stored range."""
    data = image.data
    if data.min() == data.max():
        raise InputError(f"every voxel is {data.min():g}", "Copy or convert the scan again")
    data = remove_offset(data)
    bright = data[data > 0.2 * np.percentile(data[data > 0], 98)] if data.any() else data[:0]
    if bright.size * image.voxel_ml < _SMALLEST_HEAD_ML:
        cause = f"it shows {bright.size * image.voxel_ml:.0f} ml of tissue, too little for a brain"
        raise InputError(cause, "Check that it is a whole scan, and that its voxel size is in millimetres")
    # Rounded, so that a rescaled copy of a scan gives the very same numbers almost everywhere.
    return image.with_data((np.rint(data / np.median(bright) * 4096) / 4096).astype(np.float32))


def head_tissue(image: Volume) -> NDArray[np.bool_]:
    """The voxels of a normalised scan that are brighter than air, bone and fluid."""
    return image.data > 0.4


def vault_centre(image: Volume) -> NDArray:
    """The centre of the top 120 mm of the head, which no length of neck moves."""
    coarse = downsample(image, np.maximum(image.spacing, 4))
    head = largest_component(ndimage.binary_dilation(head_tissue(coarse)))
    points = coarse.grid.points()[head]
    return points[points[:, 2] > np.percentile(points[:, 2], 99.8) - 120].mean(0)

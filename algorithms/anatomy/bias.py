"""N4 bias correction, estimated on a coarse grid."""

import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.anatomy.n4 import n4_field
from smallvessel.algorithms.image.resample import downsample, resample
from smallvessel.algorithms.image.volume import Volume, bounding_box

_GRID_MM = 5.0


def correct_bias(image: Volume, tissue: NDArray, levels: int = 3) -> Volume:
    """Divide by the smooth field that N4 finds in `tissue`, and scale its median to 1.

    Each further level halves the field's length scale. Past three, it starts to flatten confluent lesions.
    """
    box = bounding_box(tissue, 2 * _GRID_MM / image.spacing)
    spacing = np.maximum(image.spacing, _GRID_MM)
    weight = downsample(image.with_data(tissue).cropped(box), spacing)
    total = downsample(image.with_data(image.data * tissue).cropped(box), spacing)
    scale = np.median(image.data[tissue])
    coarse = np.maximum(total.data / np.maximum(weight.data, 1e-3) / scale, 1e-3)
    field = total.with_data(n4_field(coarse, weight.data > 0.6 * weight.data.max(), levels))
    corrected = image.data / resample(field, image.grid, extend=True).data
    return image.with_data(corrected / np.median(corrected[tissue]))

"""The orbits, which look much like brain when their fat is suppressed, and lie under a thin roof."""

import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.image.morphology import dilate
from smallvessel.algorithms.image.resample import sample
from smallvessel.algorithms.image.volume import Volume, transform_points

_FRONT_OF_MM, _BELOW_MM = 20, -5  # in the template; this takes in the nose's sinuses too
_WARP_ERROR_MM = 1.5


def in_orbits(points: NDArray, template_icv: Volume) -> NDArray[np.bool_]:
    """Which of the template's points lie under the front of its skull, and clear of it."""
    _, back, top = transform_points(
        np.linalg.inv(template_icv.affine), np.array([0.0, _FRONT_OF_MM, _BELOW_MM])
    )
    width, length, _ = template_icv.shape
    front = template_icv.cropped((slice(0, width), slice(int(back) - 3, length), slice(0, int(top) + 4)))
    skull = front.with_data(dilate(front.data > 0, _WARP_ERROR_MM, front.spacing))
    found = (points[..., 1] > _FRONT_OF_MM) & (points[..., 2] < _BELOW_MM)
    found[found] = ~sample(skull, points[found], 0)
    return found

"""The network finds the lesions, and the scan's own pixels place their edges."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, special

from smallvessel.algorithms.cnn.sampling import thick_axis

_BLUR_MM = 1.2  # SD: finer detail than this comes from the scan
# Changes of the log odds for a step as large as normal white matter's brightness.
_PER_DETAIL, _PER_LEVEL = 12.0, 8.0
_EDGE_LEVEL, _PLAINLY_BRIGHT = 1.22, 1.6
_MOST_LIFT = 2.0
_SURE = 1e-3


def follow_edges(probability: NDArray, relative: NDArray, spacing: NDArray) -> NDArray[np.float32]:
    """Raise the odds of lesion in pixels brighter than their neighbours, and lower them in darker ones.

    Raters follow a line of equal brightness, which a network's smooth outline cuts across. `relative` is
    the scan in multiples of normal white matter, and has thick slices.
    """
    sigmas = _BLUR_MM / spacing * (np.arange(3) != thick_axis(spacing))
    # Fluid counts as white matter, or all that borders it would stand out.
    image = np.clip(relative, 1, 3).astype(np.float32)
    detail = image - ndimage.gaussian_filter(image, sigmas)
    evidence = _PER_DETAIL * detail + _PER_LEVEL * (np.minimum(image, _PLAINLY_BRIGHT) - _EDGE_LEVEL)
    smooth = np.minimum(ndimage.gaussian_filter(probability, sigmas), 1 - _SURE)
    # However bright a pixel is, it cannot outvote a network that sees nothing near it.
    return special.expit(special.logit(smooth) + np.minimum(evidence, _MOST_LIFT)).astype(np.float32)

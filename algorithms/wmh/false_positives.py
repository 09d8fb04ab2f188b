"""From the mixture's lesion probability to a mask, dropping what anatomy explains."""

import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.anatomy.labels import Tissue
from smallvessel.algorithms.wmh.bamos import MixtureFit


def select_lesions(
    fit: MixtureFit,
    tissues: NDArray,
    structures: NDArray,
    priors: NDArray,
    spacing: NDArray,
    threshold: float = 0.5,
) -> NDArray[np.bool_]:
    return (fit.probability > threshold) & (tissues == Tissue.WHITE_MATTER)

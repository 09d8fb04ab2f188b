"""What the networks are fed. Training and inference both come through here."""

import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.cnn.regions import CONTEXT, Region

# A slice network sees a slice between two neighbours, which lie at least this far from it.
NEIGHBOUR_MM = 2.0
_BRIGHTEST = 3.0
_IN_CONTEXT = np.array([[region in group for region in Region] for group in CONTEXT], np.float32)


def intensity_channel(relative: NDArray) -> NDArray[np.float32]:
    """Centre intensities that are given as multiples of normal white matter."""
    return (2 * (np.clip(relative, 0, _BRIGHTEST) - 1)).astype(np.float32, copy=False)


def context_channels(regions: NDArray) -> NDArray[np.float32]:
    """One indicator image for each group in `CONTEXT`, along a new first axis."""
    return _IN_CONTEXT[:, regions]

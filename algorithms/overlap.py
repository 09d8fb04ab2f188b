"""How far two sets of voxels or edges coincide."""

import numpy as np
from numpy.typing import NDArray


def dice(first: NDArray, second: NDArray) -> float:
    """Twice the overlap of two masks over their summed sizes; NaN if both are empty."""
    size = np.count_nonzero(first) + np.count_nonzero(second)
    return float(2 * np.count_nonzero(first & second) / size) if size else np.nan

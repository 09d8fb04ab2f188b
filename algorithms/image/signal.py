"""Putting the zero of a scan back where there is no signal."""

import numpy as np
from numpy.typing import NDArray


def remove_offset(data: NDArray[np.float32]) -> NDArray[np.float32]:
    """Undo what z-scoring, rescaling or a negative fill value did, so that intensity ratios hold."""
    lowest = data.min()
    sample = data.ravel()[:: 7 if data.size > 10**5 else 1]
    if lowest < 0 and np.mean(sample == lowest) > 0.05 and (sample > lowest).any():
        low, high = np.percentile(sample[sample > lowest], (0.5, 99))
        if low - lowest > 0.25 * (high - low):  # far below the darkest tissue, so it is no signal level
            data, sample = (np.where(values == lowest, np.float32(0), values) for values in (data, sample))
    if sample.any():
        low, high = np.percentile(sample[sample != 0], (0.5, 99))
        if low < -0.15 * high:  # more than the ringing of an interpolation
            data = np.where(data == 0, 0, data - np.float32(low))
        else:
            data = data - max(float(np.percentile(sample, 0.5)), 0)
    return np.maximum(data, 0)

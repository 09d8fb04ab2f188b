"""How well two measurements of the same thing agree."""

import numpy as np
from numpy.typing import NDArray


def icc(first: NDArray, second: NDArray) -> float:
    """ICC(1,1) of Shrout and Fleiss (1979) for two measurements of each item; NaN if nothing varies."""
    if len(first) < 2:
        return np.nan
    first, second = np.asarray(first, float), np.asarray(second, float)
    between = np.var(first + second, ddof=1) / 2
    within = np.mean((first - second) ** 2) / 2
    return float((between - within) / (between + within)) if between + within > 0 else np.nan


def correlation(first: NDArray, second: NDArray) -> float:
    """Pearson's r over the pairs that are finite; NaN if they are under three or constant."""
    both = np.isfinite(first) & np.isfinite(second)
    first, second = first[both], second[both]
    if len(first) < 3 or not np.ptp(first) or not np.ptp(second):
        return np.nan
    return float(np.corrcoef(first, second)[0, 1])


def percent_difference(first: NDArray, second: NDArray) -> NDArray[np.float64]:
    """100 · |A − B| / mean(A, B); NaN where both are 0."""
    total = np.asarray(first + second, float)
    return np.divide(200 * np.abs(first - second), total, out=np.full(total.shape, np.nan), where=total > 0)


def robust_z(values: NDArray) -> NDArray[np.float64]:
    """Distance from the median in robust SDs, from the median absolute deviation; 0 where that is 0."""
    deviations = values - np.nanmedian(values)
    spread = 1.4826 * np.nanmedian(np.abs(deviations))
    return deviations / spread if spread > 0 else np.zeros(len(values))

"""Undoing what storage did to a scan's intensities, so that their ratios hold."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

# Where the darkest tissue of an untouched scan can lie, as a share of its typical tissue.
_DARKEST_TISSUE = (-0.1, 0.15)
_LEAST_BACKGROUND = 0.05
_RINGING = 0.15  # of the brightest tissue: how far an interpolation can undershoot


@dataclass(frozen=True)
class Levels:
    """The stored value that means no signal, and another, if any, that fills what was stripped or padded."""

    zero: float
    fill: float | None = None


def remove_offset(data: NDArray[np.float32]) -> NDArray[np.float32]:
    """Undo what z-scoring, rescaling or a fill value did, in the whole image or within the brain alone."""
    levels = stored_levels(data)
    signal = np.maximum(data - np.float32(levels.zero), 0)
    if levels.fill is not None:
        signal[_background(data, levels.fill)] = 0
    return signal


def stored_levels(data: NDArray) -> Levels:
    sample = data.ravel()[:: 7 if data.size > 10**5 else 1]
    blank = _border_value(data)
    tissue = sample[sample != blank]
    if not tissue.size:
        return Levels(blank)
    if 1 - tissue.size / sample.size > _LEAST_BACKGROUND:
        darkest = _darkest(data[data != blank])
        above = tissue - darkest
        typical = darkest + float(np.median(above[above >= 0.2 * np.percentile(above, 98)]))
        low, high = (share * (typical - blank) for share in _DARKEST_TISSUE)
        # Where most of the tissue lies at that level, as in a drawn phantom, it is no floor.
        if not low <= darkest - blank <= high and np.median(above) > 0:
            return Levels(darkest, blank)
    floor = float(np.percentile(sample, 0.5))
    if floor < -_RINGING * np.percentile(tissue, 99):  # tools that z-score often leave the zeros as they were
        return Levels(floor, 0.0 if (sample == 0).any() else None)
    return Levels(floor if floor > 0 or floor == blank else 0.0)


def is_wrapped(stored: NDArray, bits: int) -> bool:
    """Whether signed integers were meant to be unsigned, so that the brightest voxels turned negative.

    Where a true signed image changes sign, it passes through zero. A wrapped one leaps over its whole range.
    """
    half, lowest = 2 ** (bits - 1), float(stored.min())
    if lowest >= 0 or not half < float(stored.max()) - lowest < 2 * half:
        return False
    edges = _edges(stored)
    if np.mean((edges >= 0) & (edges < half / 2)) < 0.9:  # a phase image, or one spread over the whole type
        return False
    first, second = stored[1:], stored[:-1]
    crossing = (first < 0) != (second < 0)
    pairs = np.stack([first[crossing], second[crossing]]).astype(np.float32)
    blank = _border_value(stored)
    pairs = pairs[:, (pairs != blank).all(0)]  # the edge of a stripped brain says nothing
    return bool(pairs.size and np.median(abs(pairs[0] - pairs[1])) > half)


def _edges(data: NDArray) -> NDArray:
    """The values along the edges of the field of view, which no head fills."""
    ends = [0, -1]
    edges = (data[ends][:, ends], data[ends][:, :, ends], data[:, ends][:, :, ends])
    return np.concatenate([edge.ravel() for edge in edges])


def _border_value(data: NDArray) -> float:
    values, counts = np.unique(_edges(data), return_counts=True)
    return float(values[counts.argmax()])


def _darkest(tissue: NDArray) -> float:
    """A magnitude image ends at zero. Interpolation trails a thin tail below that end."""
    lowest, rare, low = np.percentile(tissue, (0, 0.01, 0.5))
    return float(low if rare - lowest > 0.6 * (low - rare) else lowest)


def _background(data: NDArray, fill: float) -> NDArray[np.bool_]:
    """Where the fill is. In whole numbers, tissue holds that value about as often as it holds the next."""
    filled, brighter, darker = data == fill, data[data > fill], data[data < fill]
    if not brighter.size or not darker.size:
        return filled
    above, below = brighter.min(), darker.max()
    if not np.isclose(above - fill, fill - below, rtol=0.01, atol=0):  # it is no step of the tissue's scale
        return filled
    parts, count = ndimage.label(filled)
    solid = np.bincount(parts[ndimage.minimum_filter(filled, 3)], minlength=count + 1).astype(bool)[parts]
    expected = np.count_nonzero(brighter == above)
    return solid if np.count_nonzero(filled & ~solid) < 4 * expected else filled

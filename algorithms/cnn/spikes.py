"""Spikes in k-space, which stripe an image: finding and removing them."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from smallvessel.algorithms.cnn.sampling import thick_axis

_FAINTEST = 0.015  # stripe amplitude, as a share of the tissue's intensity
_PROMINENCE = 4.0  # over the largest coefficient `_REACH` bins away
_REACH = 4
_MOST_CANDIDATES = 3000


def remove_spikes(image: NDArray[np.float32], spacing: NDArray) -> tuple[NDArray[np.float32], int]:
    """Notch out isolated peaks of the spectrum, and count them. A clean image comes back untouched.

    A spike stripes the whole of a 3D scan, but only one slice of a 2D scan.
    """
    sample = np.abs(image.ravel()[::11])
    faintest = _FAINTEST * float(sample[sample >= sample.mean()].mean())
    cleaned, count = _notch(image, faintest)
    if (across := thick_axis(spacing)) is not None:
        planes, counts = zip(*(_notch(p, faintest) for p in np.moveaxis(cleaned, across, 0)), strict=True)
        cleaned, count = np.stack(planes, across), count + sum(counts)
    return (cleaned * (image != 0), count) if count else (image, 0)


def _notch(image: NDArray[np.float32], faintest: float) -> tuple[NDArray[np.float32], int]:
    if not (peaks := _peaks(np.abs(fft.rfftn(image)) * (2 / image.size), image.shape, faintest)):
        return image, 0
    spectrum = fft.fftn(image)
    for peak in peaks:
        # Magnitude images hold the stripes only where there is signal, which widens the peak.
        width = min(_REACH, float(np.linalg.norm(peak)) / 6)
        offsets = [
            np.arange(-min(3 * _REACH, (n - 1) // 2), min(3 * _REACH, n // 2) + 1) for n in image.shape
        ]
        box = np.ix_(*((k + offset) % n for k, offset, n in zip(peak, offsets, image.shape, strict=True)))
        spectrum[box] *= 1 - np.exp(-sum(offset**2 for offset in np.ix_(*offsets)) / (2 * width**2))
    return fft.ifftn(spectrum).real, (len(peaks) + 1) // 2


def _peaks(half: NDArray, sides: tuple[int, ...], faintest: float) -> list[NDArray]:
    """From `half` of the amplitudes: a real image has the same at each frequency and at its opposite."""
    shape = np.array(sides)

    def amplitude(at: NDArray) -> NDArray:
        return half[tuple((np.where(at[:, -1:] % shape[-1] < half.shape[-1], at, -at) % shape).T)]

    strong = np.column_stack(np.unravel_index(np.flatnonzero(half > faintest), half.shape))
    candidates = np.unique(np.concatenate([strong, -strong % shape]), axis=0)
    candidates = candidates[np.argsort(-amplitude(candidates))[:_MOST_CANDIDATES]]
    reach = np.minimum(_REACH, (shape - 1) // 2)
    offsets = np.indices(2 * reach + 1).reshape(len(shape), -1).T - reach
    shell = (np.abs(offsets) == reach)[:, reach > 0].any(1)
    peaks = []
    for candidate in candidates:
        frequency = (candidate + shape // 2) % shape - shape // 2
        if np.abs(frequency).max() <= _REACH or not shell.any():
            continue
        height, around = amplitude(candidate[None])[0], amplitude(candidate + offsets)
        if height >= around.max() and height > _PROMINENCE * around[shell].max():
            peaks.append(frequency)
    return peaks

"""N4 (Tustison et al., 2010), with ITK's defaults. ANTs' is the test oracle.

ITK fits the spline to scattered points. Voxels lie on a lattice, so here each axis is summed in turn,
which gives the same field many times sooner.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.interpolate import BSpline

_BINS, _PADDED_BINS = 200, 512
_BIAS_FWHM = 0.15  # of the log intensities
_WIENER_NOISE = 0.01


def n4_field(
    image: NDArray, mask: NDArray[np.bool_], levels: int, steps: int = 15, tolerance: float = 1e-4
) -> NDArray[np.float32]:
    """The gain in an image that is positive in `mask`. The spline's one span is halved at each level."""
    logs = np.log(image[mask], dtype=float)
    field, residual = np.zeros((2, *image.shape))
    for level in range(levels):
        bases = [_cubic_basis(size, 2**level) for size in image.shape]
        # Each voxel proposes the least coefficients that fit it, and those are averaged (Lee et al., 1997).
        proposals = [(basis**3 / np.square(basis).sum(1, keepdims=True)).T for basis in bases]
        weights = np.maximum(_along_axes([np.square(basis).T for basis in bases], mask), 1e-300)
        for _ in range(steps):
            corrected = logs - field[mask]
            residual[mask] = corrected - _sharpened(corrected)
            update = _along_axes(bases, _along_axes(proposals, residual) / weights)
            field += update
            change = np.exp(-update[mask])
            if change.std() <= tolerance * change.mean():
                break
    return np.exp(field).astype(np.float32)


def _cubic_basis(size: int, spans: int) -> NDArray:
    return BSpline.design_matrix(np.linspace(0, spans, size), np.arange(-3.0, spans + 4), 3).toarray()


def _along_axes(matrices: list[NDArray], data: NDArray) -> NDArray:
    for matrix in matrices:
        data = np.tensordot(data, matrix, (0, 1))
    return data


def _sharpened(values: NDArray) -> NDArray:
    """What each value is expected to be without bias, from their histogram less the bias's blur."""
    if not (width := np.ptp(values) / (_BINS - 1)):
        return values
    centres = values.min() + width * (np.arange(_PADDED_BINS) - (_PADDED_BINS - _BINS) // 2)
    share, bins = np.modf((values - centres[0]) / width)
    below = bins.astype(int)
    histogram = np.bincount(below, 1 - share, _PADDED_BINS) + np.bincount(below + 1, share, _PADDED_BINS)

    sigma = _BIAS_FWHM / width / np.sqrt(8 * np.log(2))
    offsets = fft.fftfreq(_PADDED_BINS, 1 / _PADDED_BINS)
    blur = fft.rfft(np.exp(-0.5 * (offsets / sigma) ** 2) / (sigma * np.sqrt(2 * np.pi))).real
    sharp = np.maximum(fft.irfft(fft.rfft(histogram) * blur / (blur**2 + _WIENER_NOISE)), 0)
    moment, mass = fft.irfft(fft.rfft([centres * sharp, sharp]) * blur)
    return np.interp(values, centres, np.divide(moment, mass, out=centres.copy(), where=mass > 0))

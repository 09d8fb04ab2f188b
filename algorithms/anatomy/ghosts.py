"""Ghosts of the head, which motion repeats along the phase-encoding axis.

They are ripples along that axis that run on across it. Noise does not run on, and is alike along both axes.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from smallvessel.algorithms.image.morphology import dilate, erode
from smallvessel.algorithms.image.volume import Volume

_PLANES = 12
_RIPPLE_MM = 1.5  # from crest to trough
_RUN_MM = 2.0
_SCALP_MM = 20.0
_FEWEST_PIXELS = 300
_WHITE_MATTER_GRAIN = 1.3  # its own ripples from left to right, over those from front to back
_WHITE_MATTER_WEIGHT = 0.5  # it has structure of its own, so it takes twice the ripple to count


def ghosting(scan: Volume, icv: NDArray, white: NDArray) -> float:
    """The ripples of the worse slices, as a share of tissue's intensity. `scan` has typical tissue at 1.

    They are measured in the air beside the head and in normal white matter, which a stripped scan still has.
    """
    across = 2 - int(np.argmax(scan.spacing[::-1].round(1)))
    heights = np.flatnonzero(icv.any((0, 1)))
    upper = np.zeros(icv.shape, bool)  # above the eyes, which move anyway, and the ears and neck
    upper[..., heights[int(0.45 * len(heights))] :] = True
    image, icv, white, upper = (np.moveaxis(data, across, 0) for data in (scan.data, icv, white, upper))
    areas = (icv & upper).sum((1, 2))
    wide = np.flatnonzero(areas > 0.6 * areas.max())
    pixel, figures = np.delete(scan.spacing, across), []
    for index in wide[:: -(-len(wide) // _PLANES)]:
        plane = ndimage.gaussian_filter(image[index], 0.7 / pixel)
        air = upper[index] & ~dilate(icv[index], _SCALP_MM, pixel) & ~dilate(plane > 0.6, 4, pixel)
        beside = [_ripple(plane, air & icv[index].any(axis, keepdims=True), axis, pixel) for axis in (0, 1)]
        figure = np.sqrt(abs(beside[0] ** 2 - beside[1] ** 2))
        if across == 2:
            sideways, lengthways = (_ripple(plane, erode(white[index], 2.5, pixel), a, pixel) for a in (0, 1))
            figure = np.fmax(figure, _WHITE_MATTER_WEIGHT * abs(sideways - _WHITE_MATTER_GRAIN * lengthways))
        figures += [figure] if np.isfinite(figure) else []
    return float(np.percentile(figures, 65)) if figures else np.nan


def _ripple(plane: NDArray, region: NDArray, axis: int, pixel: NDArray) -> float:
    """The robust amplitude of the curvature along `axis` that is still there a short way across it."""
    steps = _RIPPLE_MM / pixel[axis]
    taps = np.zeros(2 * int(steps) + 3)
    taps[[0, -1]] = steps % 1
    for at in (1, -2):
        taps[at] += 1 - steps % 1
    taps[len(taps) // 2] -= 2
    curvature = ndimage.correlate1d(plane, taps, axis)
    shift = max(1, round(_RUN_MM / pixel[1 - axis]))
    region = region & np.roll(region, shift, 1 - axis)
    if np.count_nonzero(region) < _FEWEST_PIXELS:
        return np.nan
    here, there = curvature[region], np.roll(curvature, shift, 1 - axis)[region]
    alike, unlike = (1.4826 * np.median(abs(here + sign * there)) for sign in (1, -1))
    return float(np.sqrt(max(alike**2 - unlike**2, 0))) / 2

"""The truth of a simulated scan: what a rater would outline on its slices."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from smallvessel.algorithms.cnn.regions import Region
from smallvessel.algorithms.simulation.lesions import Disease
from smallvessel.algorithms.simulation.phantom import Phantom
from smallvessel.algorithms.simulation.slicing import Slices, Stack

ByThickness = tuple[float, float]  # on slices of 1 mm, and of 5 mm or more
_EYE_PIXELS = 0.6  # SD over which a rater averages the noise
_FAINTEST_EDGE = 0.07
_PENCIL_MM, _WALL_MM = 2.2, 3.5  # a lining thinner than the first is normal at any age
_SHORTEST_MM = 3.0  # the size from which the McDonald criteria count a lesion


@dataclass(frozen=True)
class _Rater:
    """Levels are above normal white matter, which is 1."""

    edge_share: ByThickness  # a lesion ends at this share of its local peak,
    highest_edge: float  # or at this level, however bright its core
    bright_share: ByThickness  # the level that counts, as a share of the contrast of the head's lesions,
    least_bright: ByThickness  # but at least this
    most_bright: ByThickness  # and at most this
    focal: ByThickness  # anything fainter must stand out from its surroundings by this much
    faintest_peak: ByThickness


_RATERS = {
    Disease.VASCULAR: _Rater(
        (0.38, 0.42), 0.24, (0.35, 0.48), (0.15, 0.18), (0.24, 0.26), (0.15, 0.07), (0.2, 0.11)
    ),
    Disease.FOCAL: _Rater(
        (0.42, 0.58), 0.42, (0.35, 0.55), (0.17, 0.27), (0.26, 0.38), (0.16, 0.19), (0.22, 0.27)
    ),
}


def outline_slices(
    phantom: Phantom, stack: Stack, slices: Slices, scanned: NDArray, labelled: slice = slice(None)
) -> NDArray[np.bool_]:
    """The painted lesions that a rater marks in the `labelled` slices of a `scanned` stack."""
    how = phantom.contrast, phantom.disease, stack.thickness_mm
    mask = outline(slices.excess, slices.signal[labelled], scanned[labelled], *how)
    if phantom.disease is Disease.FOCAL:  # a plaque counts, however flat it lies
        return mask
    return without_lining(mask, slices.regions[..., Region.LATERAL_VENTRICLE] > 0.3, stack.pixel_mm)


def outline(
    excess: NDArray, signal: NDArray, scanned: NDArray, contrast: float, disease: Disease, thickness_mm: float
) -> NDArray[np.bool_]:
    """Lesion that is near its local peak, and is either bright or stands out from its surroundings.

    `excess` is the part of the slices' `signal` that is due to lesions, whose cores have this `contrast`.
    A rater has only the `scanned` image, so the outline follows its blur and grain.
    """

    def here(pair: ByThickness) -> float:
        return float(np.interp(thickness_mm, (1, 5), pair))

    rater = _RATERS[disease]
    seen = signal + ndimage.gaussian_filter(scanned - signal, (0, _EYE_PIXELS, _EYE_PIXELS))
    # Noise moves a lesion's edge, but makes no lesion.
    real = ndimage.maximum_filter(excess, (1, 3, 3)) > _FAINTEST_EDGE
    real &= ndimage.maximum_filter(excess, (1, 7, 7)) > here(rater.faintest_peak)
    apparent = np.clip(excess + seen - signal, 0, np.maximum(seen - 1, 0))
    peak = ndimage.maximum_filter(apparent * real, (1, 7, 7))
    inside = apparent > np.clip(here(rater.edge_share) * peak, _FAINTEST_EDGE, rater.highest_edge)
    level = np.clip(here(rater.bright_share) * contrast, here(rater.least_bright), here(rater.most_bright))
    focal = apparent - ndimage.uniform_filter(apparent, (1, 11, 11)) > here(rater.focal)
    return real & inside & (peak > here(rater.faintest_peak)) & ((seen > 1 + level) | focal)


def without_lining(
    mask: NDArray[np.bool_], ventricles: NDArray[np.bool_], pixel_mm: float
) -> NDArray[np.bool_]:
    """Slices' outlines without the pencil-thin lines along the ventricles. Caps and bands stay whole."""
    kept, reach = mask.copy(), _PENCIL_MM / 2 / pixel_mm
    for lesion, ventricle in zip(kept, ventricles, strict=True):
        if lesion.any() and ventricle.any():
            lining = ndimage.distance_transform_edt(~ventricle) <= _WALL_MM / pixel_mm
            if (cores := ndimage.distance_transform_edt(lesion) > reach + 0.5).any():
                lining &= ndimage.distance_transform_edt(~cores) > reach + 1.5
            lesion &= ~lining
    return kept


def without_specks(mask: NDArray[np.bool_], spacing: NDArray) -> NDArray[np.bool_]:
    """A whole scan's outline without the lesions that are too short, within the slices, to be counted."""
    parts, _ = ndimage.label(mask, np.ones((3, 3, 3)))
    lengths = [
        max((side.stop - side.start) * size for side, size in zip(box[:2], spacing, strict=False))
        for box in ndimage.find_objects(parts)
    ]
    return np.array([False, *(length >= _SHORTEST_MM for length in lengths)])[parts]

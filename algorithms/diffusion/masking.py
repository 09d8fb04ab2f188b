"""A brain mask from the diffusion signal alone."""

from dataclasses import replace

import numpy as np
from dipy.segment.threshold import otsu
from numpy.typing import NDArray

from smallvessel.algorithms.diffusion.series import Series
from smallvessel.algorithms.errors import InputError
from smallvessel.algorithms.image.morphology import close, dilate, erode, largest_component
from smallvessel.algorithms.image.resample import smooth
from smallvessel.algorithms.image.volume import Volume, bounding_box

SMALLEST_BRAIN_ML = 50
TISSUE_SHARE = 0.45
FLUID_RATIO = 1.2


def local_mean(volume: Volume, mask: NDArray, sigma_mm: float) -> NDArray:
    """A smooth average of the values in the mask, which tends to their mean far from it."""
    weight = smooth(volume.with_data(mask), sigma_mm).data + 1e-3
    return (
        smooth(volume.with_data(volume.data * mask), sigma_mm).data + 1e-3 * volume.data[mask].mean()
    ) / weight


def brain_mask(b0: Volume, weighted: Volume) -> NDArray[np.bool_]:
    """Tissue is bright in the mean weighted image, unlike scalp and eyes; CSF is bright in the b0."""
    spacing = b0.spacing
    signal = smooth(weighted, 1.0)
    roots = np.sqrt(np.clip(signal.data, 0, np.percentile(signal.data, 99.5)))
    core = _main_body(roots > otsu(roots), spacing) if np.ptp(roots) > 0 else np.zeros(roots.shape, bool)
    for _ in range(2):
        _check_size(core, b0)
        level = local_mean(signal, core, 15.0)
        core = _main_body(signal.data > TISSUE_SHARE * level, spacing)
    _check_size(core, b0)
    tissue = dilate(core, 2 * spacing.min(), spacing) & (signal.data > TISSUE_SHARE * level)
    relative = b0.data / level
    fluid = relative > FLUID_RATIO * np.median(relative[core])
    # Wide enough to span the largest ventricles where the slab cuts them open.
    envelope = close(tissue, 20.0, spacing)
    return close(largest_component(tissue | (fluid & envelope)), 5.0, spacing)


def crop_to_brain(series: Series, margin_mm: float = 25.0) -> Series:
    """Drop the air and neck that every later step would spend time and memory on."""
    mask = brain_mask(series.mean_b0(), series.mean_weighted())
    part = series.dwi.cropped(bounding_box(mask, margin_mm / series.dwi.spacing))
    return replace(series, dwi=part.with_data(np.ascontiguousarray(part.data)))


def _main_body(mask: NDArray, spacing: NDArray) -> NDArray[np.bool_]:
    """The largest part of a mask, cut loose from what thin bridges join to it."""
    radius = max(5.0, float(spacing.min()))
    return dilate(largest_component(erode(mask, radius, spacing)), radius, spacing)


def _check_size(mask: NDArray, like: Volume) -> None:
    if mask.sum() * like.voxel_ml < SMALLEST_BRAIN_ML:
        raise InputError(
            f"the diffusion-weighted volumes show under {SMALLEST_BRAIN_ML} ml of brain",
            "Check that the scan is not empty and that its header gives the right voxel size",
        )

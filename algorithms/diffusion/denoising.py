"""The optional first steps on raw volumes, both by DIPY."""

from dataclasses import replace

import numpy as np

from smallvessel.algorithms.diffusion.masking import brain_mask
from smallvessel.algorithms.diffusion.series import Series
from smallvessel.algorithms.image.morphology import dilate


def denoise(series: Series) -> Series:
    """MP-PCA (Veraart et al. 2016) in and around the brain, with patches larger than the series is long."""
    from dipy.denoise.localpca import mppca

    data = series.dwi.data
    near = dilate(brain_mask(series.mean_b0(), series.mean_weighted()), 6.0, series.dwi.spacing)
    radius = next(r for r in range(1, 10) if (2 * r + 1) ** 3 > data.shape[3])
    padded = np.pad(data, [(radius, radius)] * 3 + [(0, 0)], mode="reflect")
    core = (slice(radius, -radius),) * 3
    cleaned = mppca(padded, mask=np.pad(near, radius), patch_radius=radius, suppress_warning=True)[core]
    usable = near[..., None] & np.isfinite(cleaned)
    return replace(series, dwi=series.dwi.with_data(np.where(usable, cleaned, data).astype(np.float32)))


def remove_gibbs(series: Series) -> Series:
    """Local subvoxel shifts (Kellner et al. 2016) within each slice."""
    from dipy.denoise.gibbs import gibbs_removal

    slices_last = np.moveaxis(series.dwi.data, series.slice_axis, 2)
    cleaned = np.moveaxis(gibbs_removal(slices_last.copy()), 2, series.slice_axis)
    return replace(series, dwi=series.dwi.with_data(np.ascontiguousarray(cleaned, np.float32)))

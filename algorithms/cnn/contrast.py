"""Bringing FLAIRs of strong and of weak contrast to one scale.

A sequence that makes lesions brighter does so to tracts, haze and the ventricles' rim too, which then pass
for lesions. The unevenness of normal white matter, its mottle, measures that contrast without any lesion.
"""

import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.cnn.regions import Region
from smallvessel.algorithms.image.morphology import dilate
from smallvessel.algorithms.image.resample import downsample, smooth
from smallvessel.algorithms.image.volume import Volume

_GAINS = (0.75, 1.33)  # disease mottles white matter too, so the measure is trusted only this far
_MARGIN_MM = 2.0  # around lesions
_GRID_MM = 2.5
_SCALES_MM = (3.0, 10.0)  # coarser than noise, and finer than bias
_LEAST_ML = 20


def mottle(relative: Volume, regions: NDArray) -> float:
    """The SD of normal white matter between two scales, from its mean deviation. NaN if there is little."""
    spacing = relative.spacing
    normal = (regions == Region.WHITE_MATTER) & ~dilate(regions == Region.LESION, _MARGIN_MM, spacing)
    if np.count_nonzero(normal) * relative.voxel_ml < _LEAST_ML:
        return np.nan
    grid = np.maximum(spacing, _GRID_MM)
    sums, share = (downsample(relative.with_data(data), grid) for data in (relative.data * normal, normal))
    seen = share.data > 0.01
    fine, coarse = (smooth(sums, mm).data[seen] / smooth(share, mm).data[seen] for mm in _SCALES_MM)
    # A median, or the deep white matter alone, would vary three times as much between rescans.
    return float(np.sqrt(np.pi / 2) * np.average(abs(fine - coarse), weights=share.data[seen]))


def with_mottle(relative: Volume, regions: NDArray, wanted: float) -> NDArray[np.float32]:
    """Stretch what outshines the cerebrum's white matter by the gain that would give it that mottle."""
    if not wanted or np.isnan(found := mottle(relative, regions)):
        return relative.data
    gain = np.float32(np.clip(wanted / max(found, 1e-6), *_GAINS))
    cerebrum = ~np.isin(regions, (Region.BRAINSTEM, Region.CEREBELLUM))  # their normal level is not 1
    return relative.data + (gain - 1) * np.maximum(relative.data - 1, 0) * cerebrum

"""Mean tensor values in white matter, in WMH and in the white matter that looks normal."""

import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.diffusion.normalization import tissue_share
from smallvessel.algorithms.image.morphology import dilate
from smallvessel.algorithms.image.volume import Volume

WHITE_MATTER_PRIOR = 0.9
PENUMBRA_MM = 2.0


def white_matter_regions(
    md: Volume, mask: NDArray[np.bool_], prior: NDArray, wmh_share: NDArray | None = None
) -> dict[str, NDArray[np.bool_]]:
    """Masks `wm` and, given each voxel's share of WMH, `wmh` and `nawm`. All are on the grid of `md`.

    White matter comes from the template's prior, not from a threshold on FA or on the T1w, which
    would leave out the most damaged tissue.
    """
    tissue = tissue_share(md, mask) >= 0.5
    regions = {"wm": tissue & (prior >= WHITE_MATTER_PRIOR)}
    if wmh_share is not None:
        regions["wmh"] = tissue & (wmh_share >= 0.5)
        reach = max(PENUMBRA_MM, float(md.spacing.min()))
        regions["nawm"] = regions["wm"] & ~dilate(wmh_share > 0.1, reach, md.spacing)
    return regions


def region_means(maps: dict[str, Volume], regions: dict[str, NDArray[np.bool_]]) -> dict[str, float | None]:
    """`{region}_{map}` for every pair; None for an empty region."""
    return {
        f"{region}_{name}": known_mean(volume.data[voxels])
        for region, voxels in regions.items()
        for name, volume in maps.items()
    }


def known_mean(values: NDArray) -> float | None:
    """The mean of the values that are not NaN, if there are any."""
    known = values[~np.isnan(values)]
    return float(known.mean(dtype=float)) if len(known) else None

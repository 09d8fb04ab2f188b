"""The means of diffusion maps in each tract of an atlas."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.anatomy.tracts import Tracts
from smallvessel.algorithms.diffusion.tissue_means import known_mean
from smallvessel.algorithms.image.resample import sample
from smallvessel.algorithms.image.volume import Volume, transform_points
from smallvessel.algorithms.image.warp import Warp

# The atlas draws a tract wherever a tenth of people have it, which takes in cortex and nuclei.
WHITE_MATTER_PRIOR = 0.5


@dataclass(frozen=True)
class TractValues:
    name: str
    volume_ml: float
    means: dict[str, float | None]


def tract_means(
    maps: dict[str, Volume], tissue: Volume, tracts: Tracts, white_prior: Volume, from_template: Warp
) -> list[TractValues]:
    """Average each tract's white matter within the mask `tissue`, on whose grid the maps lie."""
    points = from_template.source_points(tissue.grid)[tissue.data]
    inside = tracts.membership(points) & (sample(white_prior, points) >= WHITE_MATTER_PRIOR)[:, None]
    values = {name: volume.data[tissue.data] for name, volume in maps.items()}
    return [
        TractValues(
            tract,
            float(voxels.sum() * tissue.voxel_ml),
            {name: known_mean(found[voxels]) for name, found in values.items()},
        )
        for tract, voxels in zip(tracts.names, inside.T, strict=True)
    ]


def scanned_shares(brain: Volume, tracts: Tracts, white_prior: Volume, to_template: Warp) -> NDArray:
    """The share of each tract's white matter, as the template has it, that lies in a scan's brain mask."""
    points = transform_points(white_prior.affine, np.argwhere(white_prior.data >= WHITE_MATTER_PRIOR)[::3])
    seen = sample(brain, to_template.map_points(points), order=0)
    return tracts.counts(points[seen]) / np.maximum(tracts.counts(points), 1)

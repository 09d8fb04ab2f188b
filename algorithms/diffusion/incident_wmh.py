"""What the white matter was like before it became WMH."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.diffusion.alignment import rigid_between
from smallvessel.algorithms.diffusion.skeleton import WHOLLY_USABLE, usable_tissue
from smallvessel.algorithms.image.resample import sample
from smallvessel.algorithms.image.volume import Volume, transform_points
from smallvessel.algorithms.image.warp import Warp

LEAST_ML = 0.05  # a few voxels of a DWI
_MOST_POINTS = 200_000


def means_in_regions(
    fa: Volume, md: Volume, mask: NDArray[np.bool_], from_anatomy: Warp, regions: Mapping[str, Volume]
) -> dict[str, float | None]:
    """`{region}_fa` and `{region}_md` away from CSF, for masks on the FLAIR's grid. None for a tiny one.

    The maps are read at the FLAIR's voxels, since a rim of new WMH is often thinner than a voxel of theirs.
    """
    landmarks = from_anatomy.displacement.grid.points()[::4, ::4, ::4].reshape(-1, 3)
    to_dwi = rigid_between(from_anatomy.map_points(landmarks), landmarks)
    maps = fa.with_data(np.stack([fa.data, md.data, usable_tissue(md, mask)], axis=-1))
    means: dict[str, float | None] = {}
    for name, region in regions.items():
        voxels = np.argwhere(region.data)
        stride = len(voxels) // _MOST_POINTS + 1
        found = sample(maps, transform_points(to_dwi @ region.affine, voxels[::stride].astype(np.float32)))
        found = found[found[:, 2] > WHOLLY_USABLE]
        enough = len(found) * stride * region.voxel_ml >= LEAST_ML
        for channel, parameter in enumerate(("fa", "md")):
            means[f"{name}_{parameter}"] = float(found[:, channel].mean(dtype=float)) if enough else None
    return means

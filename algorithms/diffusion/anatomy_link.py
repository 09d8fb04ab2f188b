"""Tying a DWI to the same person's T1w or FLAIR, wherever the two headers put the head."""

import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.diffusion.alignment import rigid_between
from smallvessel.algorithms.diffusion.normalization import Target, contrast_channels, find_affine
from smallvessel.algorithms.diffusion.tensor import TensorMaps
from smallvessel.algorithms.image.volume import Grid, transform_points
from smallvessel.algorithms.image.warp import Warp


def rough_rigid(
    maps: TensorMaps, mask: NDArray, scanned: NDArray, target: Target, anatomy_to_template: Warp
) -> NDArray:
    """A rigid matrix from anatomical points to the DWI's, found by way of the template."""
    affine = find_affine(contrast_channels(maps.fa, maps.md, mask), scanned, target)
    points = target.channels.grid.points()[target.cerebrum][::50]
    return rigid_between(anatomy_to_template.map_points(points), transform_points(affine, points))


def through_anatomy(
    rigid: NDArray, to_template: Warp, from_template: Warp, template: Grid, dwi: Grid
) -> tuple[Warp, Warp]:
    """The DWI's warps to and from the template, given the anatomy's and the rigid matrix to the DWI."""
    in_anatomy = transform_points(np.linalg.inv(rigid), dwi.points())
    return (
        Warp.from_points(transform_points(rigid, to_template.source_points(template)), template),
        Warp.from_points(from_template.map_points(in_anatomy), dwi),
    )

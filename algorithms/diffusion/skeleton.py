"""Tract skeletons as in TBSS (Smith et al. 2006), and PSMD (Baykara et al. 2016)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from smallvessel.algorithms.diffusion.normalization import tissue_share
from smallvessel.algorithms.diffusion.tissue_means import known_mean
from smallvessel.algorithms.image.morphology import distance_to
from smallvessel.algorithms.image.resample import sample
from smallvessel.algorithms.image.volume import Volume, bounding_box, transform_points
from smallvessel.algorithms.image.warp import Warp

SEARCH_MM = 4
# Of two equal maxima the nearer wins: FA counts 8% less at the end of the search.
SEARCH_SIGMA_MM = 10.0
FLUID_BELOW_TISSUE_SHARE = 0.5
WHOLLY_USABLE = 0.98  # of the voxels that a point is interpolated from


@dataclass(frozen=True, eq=False)
class Projection:
    """FA and MD on the skeleton's grid: 0 off it, beside CSF and outside the brain or the field of view."""

    fa: Volume
    md: Volume
    measured_share: float
    sources: NDArray | None = None
    """The point of the scan that each measured voxel was read at, in the order of `md.data > 0`."""

    def markers(self, other_maps: dict[str, Volume] | None = None) -> dict[str, float | None]:
        """PSMD, which is the 95th minus the 5th percentile of MD, and the means.

        `other_maps` lie in the scan's space, and are read where FA and MD were.
        """
        return _summary(self._values(other_maps))

    def markers_by_side(self, other_maps: dict[str, Volume] | None = None) -> dict[str, float | None]:
        """The same for each hemisphere. The template's midline belongs to neither."""
        values = self._values(other_maps)
        x = transform_points(self.md.affine, np.argwhere(self.md.data > 0))[:, 0]
        return {
            f"{marker}_{side}": value
            for side, chosen in (("left", x < -0.01), ("right", x > 0.01))
            for marker, value in _summary({name: found[chosen] for name, found in values.items()}).items()
        }

    def _values(self, other_maps: dict[str, Volume] | None) -> dict[str, NDArray]:
        measured = self.md.data > 0
        values = {"fa": self.fa.data[measured], "md": self.md.data[measured]}
        if other_maps and self.sources is not None:
            values |= {name: sample(volume, self.sources) for name, volume in other_maps.items()}
        return values


def _summary(values: dict[str, NDArray]) -> dict[str, float | None]:
    md = values["md"].astype(float)
    psmd = float(np.ptp(np.percentile(md, [5, 95]))) if len(md) else None
    return {"psmd": psmd} | {f"skeleton_{name}": known_mean(found) for name, found in values.items()}


@dataclass(frozen=True, eq=False)
class SearchLines:
    """For each skeleton voxel, the template's points across its tract. Steps run along the first axis."""

    voxels: NDArray
    points: NDArray
    weights: NDArray

    def highest(self, fa: NDArray) -> tuple[NDArray, NDArray]:
        """Given FA at the points, an index that takes each line's best from any array of that shape."""
        return np.argmax(fa * self.weights, axis=0), np.arange(len(self.voxels))


def ridge(fa: Volume, threshold: float) -> NDArray[np.bool_]:
    """The voxels of a smooth, isotropic FA map that are highest across their tract."""
    voxels = np.argwhere(fa.data > threshold)
    hessian = np.empty((len(voxels), 3, 3))
    for row, column in zip(*np.triu_indices(3), strict=True):
        derivative = ndimage.gaussian_filter(fa.data, 1.5, order=np.bincount([row, column], minlength=3))
        hessian[:, row, column] = hessian[:, column, row] = derivative[tuple(voxels.T)]
    curvatures, axes = np.linalg.eigh(hessian)
    across = axes[:, :, 0] / np.abs(axes[:, :, 0]).max(axis=1, keepdims=True)
    sides = [ndimage.map_coordinates(fa.data, (voxels + way).T, order=1) for way in (across, -across)]
    highest = (fa.data[tuple(voxels.T)] >= np.maximum(*sides)) & (
        curvatures[:, 0] < -np.abs(curvatures[:, 2])
    )
    found = np.zeros(fa.shape, bool)
    found[tuple(voxels[highest].T)] = True
    return found


def _normals(skeleton: Volume, voxels: NDArray) -> NDArray:
    """Across the sheet at each voxel, in world axes: where its neighbours on the skeleton spread least."""
    offsets = np.argwhere(np.ones((5, 5, 5))) - 2
    offsets = offsets[(offsets**2).sum(axis=1) <= 6]
    padded = np.pad(skeleton.data, 2)
    strides = np.array([padded.shape[1] * padded.shape[2], padded.shape[2], 1])
    present = padded.ravel()[((voxels + 2) @ strides)[:, None] + offsets @ strides].astype(np.float32)
    present /= present.sum(axis=1, keepdims=True)
    world = (offsets @ skeleton.affine[:3, :3].T).astype(np.float32)
    means = present @ world
    moments = (present @ np.einsum("ni,nj->nij", world, world).reshape(-1, 9)).reshape(-1, 3, 3)
    return np.linalg.eigh(moments - means[:, :, None] * means[:, None, :])[1][:, :, 0]


def search_lines(skeleton: Volume) -> SearchLines:
    """The search ends halfway to the next part of the skeleton."""
    skeleton = skeleton.with_data(skeleton.data > 0)
    box = bounding_box(skeleton.data, SEARCH_MM / skeleton.spacing + 1)
    part = skeleton.cropped(box)
    voxels = np.argwhere(part.data)
    steps = np.arange(-SEARCH_MM, SEARCH_MM + 1, dtype=np.float32)
    centres = transform_points(part.affine, voxels.astype(np.float32))
    points = centres + steps[:, None, None] * _normals(part, voxels)
    distance = sample(part.with_data(distance_to(part.data, part.spacing)), points, extend=True)
    reachable = np.ones(distance.shape, bool)
    for way in (slice(SEARCH_MM, None), slice(SEARCH_MM, None, -1)):
        reachable[way][1:] = np.logical_and.accumulate(np.diff(distance[way], axis=0) > 0)
    weights = np.exp(-0.5 * (steps[:, None] / SEARCH_SIGMA_MM) ** 2) * reachable
    return SearchLines(voxels + [side.start for side in box], points, weights)


def usable_tissue(md: Volume, mask: NDArray[np.bool_]) -> NDArray[np.bool_]:
    return ~((tissue_share(md, np.asarray(mask, bool)) < FLUID_BELOW_TISSUE_SHARE) | (md.data <= 0))


def project(
    fa: Volume,
    md: Volume,
    mask: NDArray[np.bool_],
    to_template: Warp,
    skeleton: Volume,
    excluded: NDArray[np.bool_] | None = None,
) -> Projection:
    """Give each skeleton voxel the highest FA across its tract, and the MD of that same point.

    The maps are read through the warp, so they are interpolated only once. A voxel is not measured if it
    lies in `excluded`, or if its search ends there.
    """
    lines = search_lines(skeleton)
    stack = fa.with_data(np.stack([np.minimum(fa.data, 1), md.data, usable_tissue(md, mask)], axis=-1))
    sources = to_template.map_points(lines.points)
    found = sample(stack, sources)
    highest = lines.highest(found[..., 0])
    best = found[highest]
    measured = best[:, 2] > WHOLLY_USABLE
    if excluded is not None:
        touched = sample(fa.with_data(excluded), np.stack([sources[SEARCH_MM], sources[highest]]))
        measured &= touched.max(axis=0) < 1 - WHOLLY_USABLE
    maps = np.zeros((2, *skeleton.shape), np.float32)
    for channel, image in enumerate(maps):
        image[tuple(lines.voxels[measured].T)] = best[measured, channel]
    fa, md = map(skeleton.with_data, maps)
    return Projection(fa, md, float(measured.mean()), sources[highest][measured])

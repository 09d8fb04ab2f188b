"""A template of RISH features: each scan's ANTs registration to it, and its update from them all.

The scheme is that of Avants et al. 2010. Every image here has three channels: the amplitudes of orders 0
and 2, each relative to its own scan, and the share of the voxel that was scanned.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.diffusion.normalization import Target, find_affine
from smallvessel.algorithms.errors import InputError
from smallvessel.algorithms.harmonization.settings import TemplateSettings
from smallvessel.algorithms.image.ants_bridge import Stage, register
from smallvessel.algorithms.image.deformable import invert
from smallvessel.algorithms.image.morphology import close, erode
from smallvessel.algorithms.image.resample import downsample, regrid, resample, sample
from smallvessel.algorithms.image.volume import Grid, Volume, transform_points
from smallvessel.algorithms.image.warp import Registration

ORDER_0, ORDER_2, SCANNED = range(3)
# Two real heads give about 0.75, and 0.35 or less if one is left a quarter or half turn off.
LEAST_SIMILARITY = 0.4
_WEIGHTS = (0.25, 1.0)
_LIKE_FA = 0.5  # the 95th percentile of order 2 is given about the FA that it has
_RIM_MM, _DEEP_MM = 4.0, 10.0


@dataclass(frozen=True, eq=False)
class Match:
    registration: Registration
    """From points of the template to those of the scan."""
    similarity: float
    """The correlation of order 2 with the template's, in the brain."""


def template_grid(target: Target, settings: TemplateSettings) -> Grid:
    return regrid(target.channels.grid, settings.voxel_mm)


def contrast(features: Volume, mask: NDArray[np.bool_], scanned: NDArray[np.bool_]) -> Volume:
    """The channels that are registered. Order 4 is left out: it shows a scanner's noise more than anatomy."""
    inner = erode(mask, max(_RIM_MM, features.spacing.min()), features.spacing)
    mean, spread = np.sqrt(np.moveaxis(features.data[..., :2], -1, 0))
    if not inner.any() or not np.median(mean[inner]) > 0 or not spread[inner].any():
        raise InputError("there is no diffusion signal in the brain mask", "Check the scan's report")
    tissue = np.minimum(mean / np.median(mean[inner]), 1)
    spread = _LIKE_FA * spread / np.percentile(spread[inner], 95)
    # At the rim, noise and motion fake anisotropy.
    spread = np.minimum(spread, np.where(inner, 1, 0.15))
    return features.with_data(np.stack([tissue, spread, scanned], -1).astype(np.float32))


def find_pose(scan: Volume, target: Target) -> NDArray:
    """The affine map from the standard space to a scan, however the head lay. It is kept in every round."""
    return find_affine(
        scan.with_data(scan.data[..., [ORDER_2, ORDER_0]]), scan.data[..., SCANNED] > 0.5, target
    )


def register_scan(
    scan: Volume, pose: NDArray, template: Volume, settings: TemplateSettings, scratch: Path, seed: int = 0
) -> Match:
    """Symmetric normalization (ANTs SyN) of both orders at once, from the scan's pose."""
    fixed = downsample(template, 2 * settings.voxel_mm)
    posed = template.with_data(sample(scan, transform_points(pose, template.grid.points())))
    # What the scan lacks is taken from the template, so that the cut of a slab does not pull.
    unseen = 1 - posed.data[..., SCANNED:]
    moving = downsample(posed.with_data(posed.data + unseen * template.data), fixed.spacing)
    moving.data[..., ORDER_2] = _with_histogram_of(fixed, moving)
    shrink = tuple(2**level for level in reversed(range(len(settings.iterations))))
    stage = Stage(
        "SyN",
        shrink,
        settings.iterations,
        "MeanSquares",
        step=0.25,
        flow_variance=6,
        total_variance=0.5,
        tolerance=1e-5,
    )
    first, second = (
        [side.with_data(side.data[..., c]) for c in (ORDER_0, ORDER_2)] for side in (fixed, moving)
    )
    found = register(first, second, scratch, [stage], weights=_WEIGHTS, seed=seed)
    registration = Registration(pose @ found.affine, found.forward, found.inverse)

    warped = registration.to_fixed(template.grid).pull(scan, template.grid).data
    # Well inside, since the outline alone would make any two brains correlate.
    brain = close(template.data[..., ORDER_0] > 0.5, _DEEP_MM, template.spacing)
    compared = erode(brain, _DEEP_MM, template.spacing) & (warped[..., SCANNED] > 0.99)
    compared &= template.data[..., ORDER_0] > 0.5
    pair = np.array([warped[compared, ORDER_2], template.data[compared, ORDER_2]])
    alike = float(np.corrcoef(pair)[0, 1]) if compared.any() and pair.std(axis=1).all() else 0.0
    return Match(registration, alike)


def _with_histogram_of(fixed: Volume, moving: Volume) -> NDArray:
    """Order 2 of `moving`, with the values that `fixed` has in tissue.

    Otherwise tracts are widened or narrowed to make up for a scanner's sharpness and noise, by a different
    amount at each site, and the scales learn that too.
    """
    sides = [side.data[side.data[..., ORDER_0] > 0.5, ORDER_2] for side in (moving, fixed)]
    if not all(side.size for side in sides):
        return moving.data[..., ORDER_2]
    found, wanted = (np.append(0, np.percentile(side, np.linspace(0, 100, 33)[1:])) for side in sides)
    return np.interp(moving.data[..., ORDER_2], found, wanted)


def average(scans: Iterable[tuple[Volume, Registration]], grid: Grid, reshape: bool) -> Volume:
    """The mean of registered scans, read one at a time, each counting only where it was scanned.

    `reshape` then undoes their mean deformation, which gives the template the group's mean shape.
    """
    total, shift = np.zeros((*grid.shape, 3)), np.zeros((*grid.shape, 3))
    count = 0
    for scan, registration in scans:
        total += registration.to_fixed(grid).pull(scan, grid).data
        if reshape and registration.forward is not None:
            shift += resample(registration.forward, grid, extend=True).data
        count += 1
    total[..., :SCANNED] /= np.maximum(total[..., SCANNED:], 0.5)
    total[..., SCANNED] /= count
    mean = Volume(total.astype(np.float32), grid.affine)
    if not shift.any():
        return mean
    back = invert(mean.with_data((shift / count).astype(np.float32)))
    return mean.with_data(sample(mean, grid.points() + back.data, extend=True))

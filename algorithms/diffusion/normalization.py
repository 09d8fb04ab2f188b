"""Registering tensor maps to the template, by their FA and by where they show tissue rather than CSF."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.diffusion.alignment import (
    LEVER_MM,
    Model,
    match_intensities,
    sample_points,
    symmetric_strains,
    values_at,
)
from smallvessel.algorithms.image.deformable import deform
from smallvessel.algorithms.image.morphology import dilate, erode
from smallvessel.algorithms.image.resample import downsample, resample, sample, smooth
from smallvessel.algorithms.image.volume import Volume, transform_points
from smallvessel.algorithms.image.warp import Warp

# MD as a multiple of the brain's median, which suits any b-value. The worst lesions reach about 2.2.
TISSUE_UP_TO, FLUID_FROM = 1.8, 3.0
LEVELS = ((6.0, 40), (4.0, 30), (2.0, 20))
RIM_MM = 4.0
POOR_SIMILARITY = 0.65
SLOPPY_LEVELS = ((6.0, 20), (4.0, 15))


@dataclass(frozen=True, eq=False)
class Target:
    """The template as a DWI shows it, on one grid."""

    channels: Volume
    """FA and the share of tissue, as `contrast_channels` makes them."""
    brain: NDArray[np.bool_]
    cerebrum: NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class Normalization:
    to_template: Warp
    from_template: Warp
    coverage: float
    """The share of the template's cerebrum that was scanned."""
    similarity: float
    """The correlation of the registered FA with the target's."""


def tissue_share(md: Volume, mask: NDArray[np.bool_]) -> NDArray[np.float32]:
    """1 in tissue, lesions included, falling to 0 in CSF and outside the mask."""
    # The lower quartile is tissue however atrophic the brain; in a young brain the median is 1.1 times it.
    relative = md.data / (1.1 * np.percentile(md.data[mask], 25) + 1e-12)
    return (np.clip((FLUID_FROM - relative) / (FLUID_FROM - TISSUE_UP_TO), 0, 1) * mask).astype(np.float32)


def without_bright_rim(fa: Volume, mask: NDArray[np.bool_]) -> NDArray:
    """FA in the mask, held low at the brain's rim, where noise and motion fake a high one."""
    return np.clip(fa.data, 0, np.where(erode(mask, RIM_MM, fa.spacing), 1.0, 0.15)) * mask


def contrast_channels(fa: Volume, md: Volume, mask: NDArray[np.bool_]) -> Volume:
    """What is registered."""
    tissue = tissue_share(md, mask)
    return fa.with_data(np.stack([without_bright_rim(fa, mask) * tissue, tissue], axis=-1).astype(np.float32))


def _blend(channels: Volume) -> Volume:
    return channels.with_data(channels.data[..., 0] + 0.3 * channels.data[..., 1])


def find_affine(channels: Volume, scanned: NDArray[np.bool_], target: Target) -> NDArray:
    """The matrix from template points to the scan's, for a head that lies anyhow and may be cut off."""
    coarse = downsample(_blend(channels), 4.0)
    brain = resample(channels, coarse.grid).data[..., 1] > 0.25
    region = dilate(brain, 14.0, coarse.spacing) & (
        resample(channels.with_data(scanned), coarse.grid).data > 0.99
    )
    points = sample_points(coarse.with_data(region), 24000)
    model = Model(transform_points(coarse.affine, np.argwhere(brain).mean(axis=0)), symmetric_strains())
    template = _blend(target.channels)
    shift = transform_points(template.affine, np.argwhere(target.brain).mean(axis=0)) - model.centre
    turns = [(pitch, 0, yaw) for pitch in (0, -35, 35) for yaw in (0, -40, 40, -90, 90)] + [
        (0, -40, 0),
        (0, 40, 0),
    ]
    candidates = [
        np.array([*(shift + np.array([0, 0, rise])), *(np.radians(turn) * LEVER_MM), *np.zeros(6)])
        for turn in turns
        for rise in (0, 20)
    ]
    for sigma, stride, size, stiffness, keep in (
        (7.0, 12, 6, 0.0, 8),
        (4.0, 4, 12, 0.02, 3),
        (2.0, 1, 12, 0.01, 1),
    ):
        moving, some = smooth(template, sigma), points[::stride]
        values, _ = values_at(smooth(coarse, max(sigma - 1, 0)), some)
        for start in candidates:
            start[:size] = match_intensities(
                moving,
                some,
                values,
                model,
                start[:size],
                stiffness=stiffness,
                iterations=15,
                tolerance_mm=0.05,
            )
        scores = [_correlation(values, values_at(moving, some, model.matrix(c))[0]) for c in candidates]
        candidates = [candidates[index] for index in np.argsort(scores, kind="stable")[::-1][:keep]]
    return np.linalg.inv(model.matrix(candidates[0]))


def _correlation(first: NDArray, second: NDArray) -> float:
    return float(np.corrcoef(first, second)[0, 1]) if len(first) and first.std() * second.std() > 0 else 0.0


def _without_blanks(
    scanned: Volume, filled: NDArray, from_template: Warp, target: Target
) -> NDArray[np.bool_]:
    """The field of view, less where the image is blank although deep brain should be there.

    Other tools pad a cut slab with zeros, and the brain must not be stretched to fill them.
    """
    deep = target.channels.with_data(erode(target.brain, 10.0, target.channels.spacing))
    blank = (
        from_template.pull(deep, scanned.grid, order=0).data
        & scanned.data
        & ~dilate(filled, 4.0, scanned.spacing)
    )
    if blank.sum() * scanned.voxel_ml < 2:
        return scanned.data
    return scanned.data & (filled | ~dilate(blank, 20.0, scanned.spacing))


def normalize(
    fa: Volume,
    md: Volume,
    mask: NDArray[np.bool_],
    scanned: NDArray[np.bool_],
    target: Target,
    start: tuple[Warp, Warp] | None = None,
    sloppy: bool = False,
    filled: NDArray[np.bool_] | None = None,
    excluded: NDArray[np.bool_] | None = None,
) -> Normalization:
    """Register the maps, from scratch or from the warps to and from the template in `start`.

    `scanned` is the field of view. `filled` is where the scan holds any signal, if that is more than `mask`.
    `excluded`, such as an infarct, does not bend the warp.
    """
    filled = mask if filled is None else filled
    channels, grid = contrast_channels(fa, md, mask), target.channels.grid
    if start is not None:
        forward, backward = start
        scanned = _without_blanks(fa.with_data(scanned), filled, backward, target)
    else:
        for _ in range(3):
            affine = find_affine(channels, scanned, target)
            backward = Warp.from_affine(np.linalg.inv(affine), fa.grid)
            before, scanned = scanned, _without_blanks(fa.with_data(scanned), filled, backward, target)
            if (before != scanned).sum() * fa.voxel_ml < 20:
                break
        forward = Warp.from_affine(affine, grid)
    field_of_view = fa.with_data(scanned)
    # The target stands in beyond a cut. Else the cut would be stretched to the brain's surface.
    usable = np.ones(scanned.shape, bool) if excluded is None else ~excluded
    trusted = forward.pull(fa.with_data(erode(scanned, RIM_MM + 0.5, fa.spacing) & usable), grid)
    share = trusted.data[..., None]
    moving = share * forward.pull(channels, grid).data + (1 - share) * target.channels.data
    levels = SLOPPY_LEVELS if sloppy else LEVELS
    refinement = deform(target.channels, Volume(moving, grid.affine), np.eye(4), levels)
    sources = forward.map_points(refinement.to_fixed(grid).source_points(grid))
    back = refinement.to_moving(grid).map_points(backward.source_points(fa.grid))
    seen = sample(field_of_view, sources, order=0)
    compared = seen & target.cerebrum & sample(fa.with_data(usable), sources, order=0)
    return Normalization(
        Warp.from_points(sources, grid),
        Warp.from_points(back, fa.grid),
        float(seen[target.cerebrum].mean()),
        _correlation(sample(channels, sources[compared])[:, 0], target.channels.data[compared, 0]),
    )

"""Registration of a brain to the template, and figures that say how well it went."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from smallvessel.algorithms.anatomy.coverage import scanned_region
from smallvessel.algorithms.anatomy.extraction import HEAD_SCALES
from smallvessel.algorithms.anatomy.linear import PoseSearch, refine_linear
from smallvessel.algorithms.anatomy.settings import RegistrationSettings
from smallvessel.algorithms.anatomy.template import Contrast, Template
from smallvessel.algorithms.cnn.regions import ALL_WHITE_MATTER, Region
from smallvessel.algorithms.image.ants_bridge import Stage
from smallvessel.algorithms.image.deformable import deform
from smallvessel.algorithms.image.morphology import dilate
from smallvessel.algorithms.image.resample import downsample, regrid, resample, sample, smooth
from smallvessel.algorithms.image.volume import Volume, bounding_box, transform_points
from smallvessel.algorithms.image.warp import Warp

_BRIGHTEST_TISSUE = 1.25  # times the typical; capping there all but fills a FLAIR's lesions


@dataclass(frozen=True, eq=False)
class Normalization:
    to_template: Warp
    from_template: Warp
    correlation: float  # with the template, inside the part of it that was scanned
    coverage: float  # the share of the template's intracranial volume that was scanned
    overturned: bool  # whether the brain fits better with its axes swapped or reversed


def normalize(
    image: Volume,
    contrast: Contrast,
    icv: Volume,
    template: Template,
    settings: RegistrationSettings,
    scratch: Path,
    regions: Volume | None = None,
    seed: int = 0,
    excluded: NDArray | None = None,
) -> Normalization:
    """Register a bias-corrected scan. A regional map fills its lesions and pulls the ventricles together.

    `excluded`, a mask on the scan's grid, takes no part in the cost, so its surroundings carry it along.
    """
    spacing = settings.levels[-1][0]
    moving = _brain_without_lesions(image, icv, regions, excluded)
    box = bounding_box(template.icv.data, 8)
    fixed = downsample(template.image(contrast, skull=False).cropped(box), 2)
    inside = resample(template.icv, fixed.grid).data > 0.5
    region = fixed.with_data(dilate(inside, 6, fixed.spacing))
    scanned = scanned_region(icv)
    usable = scanned if excluded is None else _without(scanned, image.with_data(excluded))
    search = PoseSearch(fixed, region, moving, usable)
    pose = search.upright(HEAD_SCALES)
    stage = Stage("Affine", (2,), (60,), "GC", sampling=0.5, step=0.1)
    affine = refine_linear(fixed, region, moving, pose, stage, scratch, seed, usable)
    channels = [fixed, moving]
    if regions is not None:
        theirs = downsample(template.lateral_ventricles.cropped(box), 2).data
        ours = resample(regions.with_data(regions.data == Region.LATERAL_VENTRICLE), moving.grid).data
        channels = [
            v.with_data(np.stack([v.data, extra], -1)) for v, extra in ((fixed, theirs), (moving, ours))
        ]
    found = deform(channels[0], channels[1], affine, settings.levels, moving_mask=usable)
    to_template = found.to_fixed(regrid(template.t1w.grid, settings.field_mm))
    points = to_template.map_points(fixed.grid.points()[inside])
    seen = sample(usable, points, 0)
    warped = sample(downsample(moving, np.maximum(moving.spacing, spacing)), points[seen])
    return Normalization(
        to_template,
        found.to_moving(regrid(icv.grid, settings.field_mm)),
        correlation=float(np.corrcoef(warped, fixed.data[inside][seen])[0, 1]) if seen.sum() > 2 else 0.0,
        coverage=float(sample(scanned, transform_points(affine, fixed.grid.points()[inside]), 0).mean()),
        overturned=_is_overturned(search, pose),
    )


def _without(scanned: Volume, lesions: Volume) -> Volume:
    return scanned.with_data(scanned.data & (resample(smooth(lesions, 1), scanned.grid).data < 0.1))


def _brain_without_lesions(
    image: Volume, icv: Volume, regions: Volume | None, excluded: NDArray | None
) -> Volume:
    data = np.minimum(image.data, _BRIGHTEST_TISSUE)
    if excluded is not None:  # or the coarse levels would blur it into what counts
        data[excluded] = 1
    data *= resample(icv, image.grid).data > 0.5
    if regions is not None:
        labels = resample(regions, image.grid, 0).data
        if (white := np.isin(labels, ALL_WHITE_MATTER) & (labels != Region.LESION)).any():
            data[labels == Region.LESION] = np.median(data[white])
    return image.with_data(data)


def _is_overturned(search: PoseSearch, pose: NDArray) -> bool:
    rival = search.overturned(HEAD_SCALES)
    best = rival if search.score(rival) > search.score(pose) + 0.01 else pose
    turn = best[:3, :3] / np.cbrt(np.linalg.det(best[:3, :3]))
    return bool(np.degrees(Rotation.from_matrix(turn).magnitude()) > 65)

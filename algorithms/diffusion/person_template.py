"""One person's diffusion visits in a space of their own, in which none is the reference."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.diffusion.alignment import rigid_between
from smallvessel.algorithms.diffusion.normalization import RIM_MM, Target, without_bright_rim
from smallvessel.algorithms.image.deformable import deform, invert
from smallvessel.algorithms.image.morphology import dilate, erode
from smallvessel.algorithms.image.resample import resample, sample
from smallvessel.algorithms.image.volume import Grid, Volume, bounding_box, transform_points
from smallvessel.algorithms.image.warp import Registration, Warp

# For each round, its levels: a voxel size in mm, and a number of steps.
ROUNDS = (((6.0, 20), (4.0, 20)), ((4.0, 12), (2.0, 10)))
# In voxels of the level. Distortion and atrophy are smooth, and a freer warp would fit the noise.
_UPDATE_SIGMA, _FIELD_SIGMA = 2.5, 0.5
_MARGIN_MM = 8.0


@dataclass(frozen=True, eq=False)
class TensorVisit:
    """One visit's maps. All but the warp lie on one grid."""

    fa: Volume
    md: Volume
    mask: NDArray[np.bool_]
    scanned: NDArray[np.bool_]  # the field of view
    to_template: Warp
    further: Mapping[str, Volume] = field(default_factory=dict)  # maps to read where FA and MD are read
    excluded: NDArray | None = None  # each voxel's share of infarct or other lesion
    md_variance: float | None = None  # in white matter, from the tensor's residuals


@dataclass(frozen=True, eq=False)
class PersonTemplate:
    to_template: Warp  # from the template's points to the person's
    to_person: list[Warp]  # from the person's points to each visit's


def build_person_template(visits: Sequence[TensorVisit], target: Target) -> PersonTemplate:
    """Every visit moves towards the others at once, so their order changes nothing.

    The person's way to the template is the mean of the visits' own.
    """
    standard = target.channels.grid
    grid = standard.cropped(bounding_box(target.brain, _MARGIN_MM / standard.spacing))
    landmarks = transform_points(standard.affine, np.argwhere(target.cerebrum)[::20].astype(np.float32))
    poses = [rigid_between(landmarks, visit.to_template.map_points(landmarks)) for visit in visits]
    images = [_with_field_of_view(visit) for visit in visits]
    points = grid.points()
    shifts = np.zeros((len(visits), *points.shape), np.float32)
    for levels in ROUNDS:
        aligned = np.stack(
            [
                sample(image, transform_points(pose, points + shift))
                for image, pose, shift in zip(images, poses, shifts, strict=True)
            ]
        )
        for number, shift in enumerate(shifts):
            step = _step_towards_others(aligned, number, grid, levels)
            shift[:] = step + sample(Volume(shift, grid.affine), points + step, extend=True)
        shifts -= shifts.mean(axis=0)
    fields = [Volume(shift, grid.affine) for shift in shifts]
    placements = [Registration(pose, one, invert(one)) for pose, one in zip(poses, fields, strict=True)]
    found = [
        _to_person(placement, visit.to_template.source_points(grid))
        for placement, visit in zip(placements, visits, strict=True)
    ]
    to_person = [placement.to_fixed(grid) for placement in placements]
    return PersonTemplate(Warp.from_points(np.mean(found, axis=0), grid), to_person)


def _to_person(placement: Registration, points: NDArray) -> NDArray:
    assert placement.inverse is not None
    points = transform_points(np.linalg.inv(placement.affine), points)
    return points + sample(placement.inverse, points, extend=True)


def _with_field_of_view(visit: TensorVisit) -> Volume:
    """FA, and a channel that is 0 near a cut through the brain.

    MD takes no part: the warp would take its rise beside CSF for atrophy, and undo it.
    """
    fa, spacing = without_bright_rim(visit.fa, visit.mask), visit.fa.spacing
    cut = ~visit.scanned & dilate(visit.mask, 2 * spacing.max(), spacing)
    trusted = visit.scanned & erode(~cut, RIM_MM + 0.5, spacing)
    return visit.fa.with_data(np.stack([fa, trusted], -1, dtype=np.float32))


def _step_towards_others(
    aligned: NDArray, number: int, grid: Grid, levels: Sequence[tuple[float, int]]
) -> NDArray:
    """One visit's share of the displacement between it and the mean of the others."""
    own, others = aligned[number], np.delete(aligned, number, axis=0)
    weight = others[..., -1:].sum(axis=0)
    # Each side stands in for what the other lacks. A mask would not do: smoothing carries a cut past it.
    lacking = np.maximum(1 - weight, 0)
    goal = ((others[..., :-1] * others[..., -1:]).sum(axis=0) + lacking * own[..., :-1]) / (weight + lacking)
    moving = goal + own[..., -1:] * (own[..., :-1] - goal)
    images = Volume(goal, grid.affine), Volume(moving, grid.affine)
    fitted = deform(*images, np.eye(4), levels, update_sigma=_UPDATE_SIGMA, field_sigma=_FIELD_SIGMA)
    assert fitted.forward is not None
    return resample(fitted.forward, grid, extend=True).data * np.float32(len(others) / len(aligned))

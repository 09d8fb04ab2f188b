"""Two visits in a space of their own: 1 mm voxels, turned like the template, at the size of the head."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.change.pose import Freedom, Poses, is_scanned, refine_poses, rigid_fit
from smallvessel.algorithms.change.skull import scanner_scaling
from smallvessel.algorithms.change.visit import Visit
from smallvessel.algorithms.image.resample import downsample, regrid, sample, smooth
from smallvessel.algorithms.image.volume import Grid, Volume, transform_points

Visits = tuple[Visit, Visit]
_LEVELS: tuple[tuple[float, Freedom], ...] = ((4.0, "rigid"), (1.5, "affine"))  # with their blur, in mm
_POINTS = 25_000
_MARGIN_MM = 6
_FEWEST_POINTS = 1000


@dataclass(frozen=True, eq=False)
class Placement:
    """Where the points of the common space lie in one visit."""

    pose: NDArray
    displacement: Volume | None = None

    def to_visit(self, points: NDArray) -> NDArray:
        if self.displacement:
            points = points + sample(self.displacement, points, extend=True)
        return transform_points(self.pose, points)

    def from_visit(self, points: NDArray) -> NDArray:
        found = straight = transform_points(np.linalg.inv(self.pose), points)
        for _ in range(4 if self.displacement else 0):
            assert self.displacement
            found = straight - sample(self.displacement, found, extend=True)
        return found


@dataclass(frozen=True, eq=False)
class PairSpace:
    grid: Grid
    poses: Poses
    overlap: float  # the share of the larger intracranial volume that both visits scanned
    scanner_scaling: float | None = None  # the second skull's apparent volume, over the first's


def find_space(visits: Visits) -> PairSpace | None:
    """Align the brains. None if they have next to nothing in common."""
    if (poses := _through_template(visits)) is None:
        return None
    heads = [downsample(visit.flair.with_data(visit.tissues > 0), 3) for visit in visits]
    grid = _grid_around(heads, poses)
    scans = [_capped(visit.flair) for visit in visits]
    for sigma_mm, freedom in _LEVELS:
        points = _scattered(regrid(grid, 3))
        inside = np.logical_and(*(at > 0.99 for at in _sampled(heads, poses, points)))
        if inside.sum() < _FEWEST_POINTS:
            return None
        poses = refine_poses(_blurred_alike(scans, sigma_mm), poses, points[inside][:_POINTS], freedom)
    shares = _sampled(heads, poses, points)
    seen = [is_scanned(v.flair, transform_points(p, points)) for v, p in zip(visits, poses, strict=True)]
    overlap = min((share * seen[1 - n]).sum() / share.sum() for n, share in enumerate(shares))
    wider = regrid(grid, 2)
    wider = wider.cropped(tuple(slice(-3, size + 3) for size in wider.shape))
    vault = Volume(np.mean(_sampled(heads, poses, wider.points()), axis=0), wider.affine)
    return PairSpace(grid, poses, float(overlap), scanner_scaling([v.flair for v in visits], poses, vault))


def _through_template(visits: Visits) -> Poses | None:
    """A start that does not depend on the headers, from the template's points that both scans hold."""
    points = regrid(visits[0].to_template.displacement.grid, 6).points().reshape(-1, 3)
    targets = [visit.to_template.map_points(points) for visit in visits]
    shared = np.logical_and(
        *(sample(v.flair.with_data(v.tissues), at, 0) > 0 for v, at in zip(visits, targets, strict=True))
    )
    if shared.sum() < 200:
        return None
    return rigid_fit(points[shared], targets[0][shared]), rigid_fit(points[shared], targets[1][shared])


def _grid_around(heads: list[Volume], poses: Poses) -> Grid:
    points = np.concatenate(
        [
            transform_points(np.linalg.inv(pose), head.grid.points()[head.data > 0.3])
            for head, pose in zip(heads, poses, strict=True)
        ]
    )
    low, high = np.floor(points.min(0)) - _MARGIN_MM, np.ceil(points.max(0)) + _MARGIN_MM
    affine = np.eye(4)
    affine[:3, 3] = low
    return Grid(tuple(int(size) for size in high - low + 1), affine)


def _scattered(grid: Grid) -> NDArray:
    """A point in each voxel, in random order, and off the lattice, where interpolation favours no shift."""
    rng, points = np.random.default_rng(0), grid.points().reshape(-1, 3)
    return rng.permutation(points + rng.uniform(-0.5, 0.5, points.shape) * grid.spacing).astype(np.float32)


def _sampled(volumes: list[Volume], poses: Poses, points: NDArray) -> list[NDArray]:
    return [
        sample(volume, transform_points(pose, points)) for volume, pose in zip(volumes, poses, strict=True)
    ]


def _capped(scan: Volume) -> Volume:
    """Fat would otherwise outweigh everything else."""
    return scan.with_data(scan.data.clip(0, 2))


def _blurred_alike(scans: list[Volume], sigma_mm: float) -> list[Volume]:
    # A voxel's width and linear interpolation together blur by half its side.
    total = np.hypot(sigma_mm, max(scan.spacing.max() for scan in scans) / 2)
    if sigma_mm > 3:
        scans = [downsample(scan, np.maximum(scan.spacing, 3)) for scan in scans]
    return [smooth(scan, np.sqrt(total**2 - (scan.spacing / 2) ** 2)) for scan in scans]

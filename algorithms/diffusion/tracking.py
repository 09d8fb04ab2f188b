"""Deterministic tracking along the peaks of a fibre orientation distribution."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from nibabel.affines import apply_affine
from numpy.typing import NDArray

from smallvessel.algorithms.diffusion import harmonics
from smallvessel.algorithms.diffusion.fod_peaks import (
    Polynomial,
    as_polynomial,
    climb,
    largest_sampled,
)
from smallvessel.algorithms.diffusion.settings import TrackingSettings
from smallvessel.algorithms.image.volume import Volume
from smallvessel.algorithms.image.voxel_kernels import in_cell
from smallvessel.algorithms.kernels import chunks, in_order, kernel

SEEDS_AT_ONCE = 4096


@dataclass(frozen=True)
class Streamlines:
    """A batch of streamlines, in world millimetres."""

    points: NDArray[np.float32]
    """All their points, end to end."""
    offsets: NDArray[np.int64]
    """Streamline i is `points[offsets[i]:offsets[i + 1]]`."""
    lengths_mm: NDArray[np.float64]
    means: NDArray[np.float64]
    """The mean along each streamline (row) of each sampled map (column)."""

    def __len__(self) -> int:
        return len(self.lengths_mm)

    def __getitem__(self, index: int) -> NDArray[np.float32]:
        return self.points[self.offsets[index] : self.offsets[index + 1]]

    @property
    def ends(self) -> NDArray[np.float32]:
        """The first and last point of each streamline: N×2×3."""
        return self.points[np.column_stack([self.offsets[:-1], self.offsets[1:] - 1])]


class _Rules(NamedTuple):
    step: float
    cutoff: float
    min_cosine: float
    min_steps: int
    max_steps: int


def seed_batches(mask: Volume, spacing_mm: float) -> Iterator[NDArray[np.float64]]:
    """The points of a regular grid inside the mask, made a batch at a time.

    A spacing equal to the voxel size gives the voxel centres.
    """
    stride = np.round(spacing_mm / np.asarray(mask.spacing), 4)
    counts = tuple(int(n) for n in np.floor(np.array(mask.data.shape) / stride))
    for part in chunks(int(np.prod(counts)), 4 * SEEDS_AT_ONCE):
        cells = np.column_stack(np.unravel_index(np.arange(part.start, part.stop), counts))
        voxels = (cells + 0.5) * stride - 0.5
        inside = voxels[mask.data[tuple(np.rint(voxels).astype(int).T)] > 0]
        for batch in chunks(len(inside), SEEDS_AT_ONCE):
            yield apply_affine(mask.affine, inside[batch])


def track(
    fod: Volume,
    mask: NDArray[np.bool_],
    settings: TrackingSettings,
    maps: tuple[Volume, ...] = (),
    threads: int = 1,
) -> Iterator[Streamlines]:
    """Follow the largest peak both ways from each seed, and yield the streamlines in batches.

    Each step interpolates the FOD and takes the peak uphill of the last direction, like MRtrix3's
    SD_STREAM. `maps`, on the FOD's grid, are averaged along each streamline.
    """
    mask = np.asarray(mask, bool)
    tables, convert = as_polynomial(harmonics.supported_order(fod.data.shape[3]))
    # One array holds all that a step reads; its border spares the kernel any bounds check.
    size = len(convert)
    channels = -(-(size + len(maps) + 1) // 32) * 32
    field = np.zeros((*(n + 2 for n in mask.shape), channels), np.float32)
    core = field[1:-1, 1:-1, 1:-1]
    core[mask, :size] = fod.data[mask] @ convert
    for column, sampled in enumerate(maps):
        core[mask, size + column] = sampled.data[mask]
    core[mask, -1] = 1
    to_voxel = np.linalg.inv(fod.affine)
    to_voxel[:3, 3] += 1
    to_harmonics = np.linalg.inv(convert.astype(np.float64)).astype(np.float32)
    rules = _Rules(
        float(settings.step_mm),
        float(settings.cutoff),
        float(np.cos(np.radians(settings.max_angle_degrees))),
        max(1, int(np.ceil(settings.min_length_mm / settings.step_mm))),
        int(settings.max_length_mm / settings.step_mm),
    )

    def follow(seeds: NDArray[np.float64]) -> Streamlines:
        starts = largest_sampled(_at_seeds(field, to_voxel, seeds)[:, :size] @ to_harmonics)
        points, offsets, sums = _track(field, to_voxel, seeds, starts, tables, rules, size)
        lengths = (np.diff(offsets) - 1) * rules.step
        return Streamlines(points, offsets, lengths, sums[:, : len(maps)] / sums[:, -1:])

    seeds = seed_batches(Volume(mask, fod.affine), settings.seed_spacing_mm)
    return in_order(follow, seeds, threads)


@kernel
def _interpolate(
    field: NDArray[np.float32],
    to_voxel: NDArray[np.float64],
    x: float,
    y: float,
    z: float,
    out: NDArray[np.float32],
) -> bool:
    """Trilinear interpolation of every channel. False if the point is outside the mask."""
    u = to_voxel[0, 0] * x + to_voxel[0, 1] * y + to_voxel[0, 2] * z + to_voxel[0, 3]
    v = to_voxel[1, 0] * x + to_voxel[1, 1] * y + to_voxel[1, 2] * z + to_voxel[1, 3]
    w = to_voxel[2, 0] * x + to_voxel[2, 1] * y + to_voxel[2, 2] * z + to_voxel[2, 3]
    nu, nv, nw, channels = field.shape
    if not (0 <= u < nu - 1 and 0 <= v < nv - 1 and 0 <= w < nw - 1):
        return False
    if field[int(u + 0.5), int(v + 0.5), int(w + 0.5), channels - 1] == 0:
        return False
    i, j, k = np.uint32(u), np.uint32(v), np.uint32(w)
    p, q, r = np.uint32(i + 1), np.uint32(j + 1), np.uint32(k + 1)
    a, b, c = np.float32(u - i), np.float32(v - j), np.float32(w - k)
    for n in range(channels):
        out[n] = in_cell(field, (i, j, k), (p, q, r), (a, b, c), n)[0]
    return True


@kernel
def _at_seeds(
    field: NDArray[np.float32], to_voxel: NDArray[np.float64], seeds: NDArray[np.float64]
) -> NDArray[np.float32]:
    values = np.zeros((len(seeds), field.shape[3]), np.float32)
    for row in range(len(seeds)):
        _interpolate(field, to_voxel, seeds[row, 0], seeds[row, 1], seeds[row, 2], values[row])
    return values


@kernel
def _track(
    field: NDArray[np.float32],
    to_voxel: NDArray[np.float64],
    seeds: NDArray[np.float64],
    starts: NDArray[np.float64],
    tables: Polynomial,
    rules: _Rules,
    size: int,
) -> tuple[NDArray[np.float32], NDArray[np.int64], NDArray[np.float64]]:
    """Points, offsets, and each streamline's sum of the channels after the first `size`."""
    points = np.empty((len(seeds) * 64 + rules.max_steps + 2, 3), np.float32)
    offsets = np.zeros(len(seeds) + 1, np.int64)
    sums = np.zeros((len(seeds), field.shape[3] - size))
    here, powers = np.empty(field.shape[3], np.float32), np.ones((3, tables.degree))
    middle = rules.max_steps + 1
    path = np.empty((2 * middle + 1, 3), np.float32)
    kept = 0
    for seed in range(len(seeds)):
        sx, sy, sz = seeds[seed]
        if not _interpolate(field, to_voxel, sx, sy, sz, here):
            continue
        ux, uy, uz = starts[seed]
        ux, uy, uz, amplitude = climb(here, ux, uy, uz, tables, powers)
        if not amplitude > rules.cutoff:
            continue
        path[middle] = sx, sy, sz
        sums[kept] = here[size:]
        first = last = middle
        for way in (1, -1):
            x, y, z, dx, dy, dz = sx, sy, sz, way * ux, way * uy, way * uz
            while last - first <= rules.max_steps:
                x, y, z = x + rules.step * dx, y + rules.step * dy, z + rules.step * dz
                if not _interpolate(field, to_voxel, x, y, z, here):
                    break
                if way > 0:
                    last += 1
                else:
                    first -= 1
                row = last if way > 0 else first
                path[row, 0], path[row, 1], path[row, 2] = x, y, z
                for column in range(sums.shape[1]):
                    sums[kept, column] += here[size + column]
                px, py, pz, amplitude = climb(here, dx, dy, dz, tables, powers)
                if not amplitude > rules.cutoff or px * dx + py * dy + pz * dz < rules.min_cosine:
                    break
                dx, dy, dz = px, py, pz
        if rules.min_steps <= last - first <= rules.max_steps:
            end = offsets[kept] + last - first + 1
            if end > len(points):
                points = np.concatenate((points, np.empty_like(points)))
            for row in range(last - first + 1):
                for axis in range(3):
                    points[offsets[kept] + row, axis] = path[first + row, axis]
            kept += 1
            offsets[kept] = end
    return points[: offsets[kept]], offsets[: kept + 1], sums[:kept]

"""Tracking along the peaks of a fibre orientation distribution."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np
from nibabel.affines import apply_affine
from numpy.typing import NDArray

from smallvessel.algorithms.diffusion import harmonics
from smallvessel.algorithms.diffusion.boundaries import Boundaries
from smallvessel.algorithms.diffusion.fod_peaks import as_polynomial, largest_sampled
from smallvessel.algorithms.diffusion.settings import TrackingSettings
from smallvessel.algorithms.diffusion.tracking_kernels import Field, Rules, at_seeds, follow
from smallvessel.algorithms.image.volume import Volume
from smallvessel.algorithms.kernels import chunks, in_order

SEEDS_AT_ONCE = 4096
# In a smooth field, neighbouring streamlines all take the same turn, and a little noise moves them all to
# another edge. Scatter shares them out among the ways that a weak peak leaves open.
SCATTER_RADIANS, SCATTER_RUN_MM = 0.13, 8.0
DRAWS = 8191
LEAD = 0.5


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


def seed_batches(mask: Volume, spacing_mm: float, offset: float = 0.0) -> Iterator[NDArray[np.float64]]:
    """The points of a regular grid inside the mask, made a batch at a time.

    A spacing equal to the voxel size gives the voxel centres. `offset`, under half a cell either way,
    moves the grid along its diagonal.
    """
    stride = np.round(spacing_mm / np.asarray(mask.spacing), 4)
    counts = tuple(int(n) for n in np.floor(np.array(mask.data.shape) / stride))
    for part in chunks(int(np.prod(counts)), 4 * SEEDS_AT_ONCE):
        cells = np.column_stack(np.unravel_index(np.arange(part.start, part.stop), counts))
        voxels = (cells + 0.5 + offset) * stride - 0.5
        inside = voxels[mask.data[tuple(np.rint(voxels).astype(int).T)] > 0]
        for batch in chunks(len(inside), SEEDS_AT_ONCE):
            yield apply_affine(mask.affine, inside[batch])


def track(
    fod: Volume,
    mask: NDArray[np.bool_],
    settings: TrackingSettings,
    maps: tuple[Volume, ...] = (),
    threads: int = 1,
    boundaries: Boundaries | None = None,
) -> Iterator[Streamlines]:
    """Follow the largest peak both ways from each seed, and yield the streamlines in batches.

    Each step interpolates the FOD and takes the peak uphill of the last direction, like MRtrix3's
    SD_STREAM. `maps`, on the FOD's grid, are averaged along each streamline.

    With `boundaries`, streamlines keep to those and scatter about weak peaks, by a fixed table of draws. Each
    cell of the seed grid then has two seeds, since about half of the streamlines are dropped.
    """
    mask = np.asarray(mask, bool)
    tables, convert = as_polynomial(harmonics.supported_order(fod.data.shape[3]))
    field = _field(fod, convert, mask, maps, boundaries or Boundaries(mask, mask, np.ones(mask.shape), 0.0))
    size, to_harmonics = len(convert), np.linalg.inv(convert.astype(np.float64)).astype(np.float32)
    rules = Rules(
        step=float(settings.step_mm),
        cutoff=float(settings.cutoff),
        min_cosine=float(np.cos(np.radians(settings.max_angle_degrees))),
        min_steps=max(1, int(np.ceil(settings.min_length_mm / settings.step_mm))),
        max_steps=int(settings.max_length_mm / settings.step_mm),
        lead=LEAD if boundaries else 0.0,
        scatter=SCATTER_RADIANS if boundaries else 0.0,
        sharp=float(boundaries.sharp_amplitude) if boundaries else 0.0,
        steps_a_draw=max(1, round(SCATTER_RUN_MM / settings.step_mm)),
        draws=np.random.default_rng(0).standard_normal((DRAWS, 3)),
    )

    def from_seeds(seeds: NDArray[np.float64]) -> Streamlines:
        starts = largest_sampled(at_seeds(field, seeds)[:, :size] @ to_harmonics)
        points, offsets, means = follow(field, seeds, starts, _keys(seeds), tables, rules, size, len(maps))
        return Streamlines(points, offsets, (np.diff(offsets) - 1) * rules.step, means)

    grids = (
        seed_batches(Volume(mask, fod.affine), settings.seed_spacing_mm, offset)
        for offset in ((-0.25, 0.25) if boundaries else (0.0,))
    )
    return in_order(from_seeds, chain.from_iterable(grids), threads)


def _field(
    fod: Volume, convert: NDArray, mask: NDArray[np.bool_], maps: tuple[Volume, ...], boundaries: Boundaries
) -> Field:
    size = len(convert)
    channels = np.zeros((*(n + 2 for n in mask.shape), -(-(size + len(maps) + 1) // 32) * 32), np.float32)
    core = channels[1:-1, 1:-1, 1:-1]
    core[mask, :size] = (fod.data[mask] @ convert) * boundaries.gain[mask, None]
    for column, sampled in enumerate(maps):
        core[mask, size + column] = sampled.data[mask]
    core[mask, -1] = 1
    to_voxel = np.linalg.inv(fod.affine)
    to_voxel[:3, 3] += 1
    passable, may_end = (
        np.pad(np.ascontiguousarray(mask & allowed), 1)
        for allowed in (boundaries.passable, boundaries.may_end)
    )
    return Field(channels, passable, may_end, to_voxel)


def _keys(seeds: NDArray[np.float64]) -> NDArray[np.int64]:
    """A number for each seed that depends on where it lies, and not on which other seeds there are."""
    return np.floor(seeds * 7.3 + 0.41).astype(np.int64) @ np.array([73856093, 19349663, 83492791])

"""Following many streamlines side by side, so that their searches for a peak share vector registers."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.diffusion.fod_peaks import MOST_STEPS, Polynomial, climb_once, climbers
from smallvessel.algorithms.image.voxel_kernels import in_cell
from smallvessel.algorithms.kernels import kernel

LANES = 64
WIDEST_SCATTER = 0.6
IDLE, AT_SEED, FORWARD, BACKWARD = range(4)


class Field(NamedTuple):
    """All that a step reads, with a border of one voxel that spares any further check of bounds."""

    channels: NDArray[np.float32]
    """The FOD as a polynomial, then the maps to average; the last is 1 in the brain."""
    passable: NDArray[np.bool_]
    may_end: NDArray[np.bool_]
    to_voxel: NDArray[np.float64]


class Rules(NamedTuple):
    step: float
    cutoff: float
    min_cosine: float
    min_steps: int
    max_steps: int
    lead: float
    """The share of the last turn that a step anticipates. With none, streamlines drift out of bends."""
    scatter: float
    """The SD, in radians, by which a step strays from a peak of half the amplitude `sharp`."""
    sharp: float
    """The amplitude from which a peak is followed exactly."""
    steps_a_draw: int
    draws: NDArray[np.float64]
    """Standard normal vectors. A streamline reads on from the row that its seed's key gives."""


@kernel
def _in_voxels(to_voxel: NDArray, x: float, y: float, z: float) -> tuple[float, float, float]:
    return (
        to_voxel[0, 0] * x + to_voxel[0, 1] * y + to_voxel[0, 2] * z + to_voxel[0, 3],
        to_voxel[1, 0] * x + to_voxel[1, 1] * y + to_voxel[1, 2] * z + to_voxel[1, 3],
        to_voxel[2, 0] * x + to_voxel[2, 1] * y + to_voxel[2, 2] * z + to_voxel[2, 3],
    )


@kernel
def _interpolate(channels: NDArray, u: float, v: float, w: float, out: NDArray) -> None:
    i, j, k = np.uint32(u), np.uint32(v), np.uint32(w)
    p, q, r = np.uint32(i + 1), np.uint32(j + 1), np.uint32(k + 1)
    a, b, c = np.float32(u - i), np.float32(v - j), np.float32(w - k)
    for n in range(channels.shape[3]):
        out[n] = in_cell(channels, (i, j, k), (p, q, r), (a, b, c), n)[0]


@kernel
def _strayed(direction: tuple, draw: tuple, spread: float) -> tuple[float, float, float]:
    """The unit vector that results from moving `direction` by `spread` times the part of `draw` across it."""
    (x, y, z), (a, b, c) = direction, draw
    along = 1 - spread * (a * x + b * y + c * z)
    x, y, z = along * x + spread * a, along * y + spread * b, along * z + spread * c
    norm = 1 / np.sqrt(x * x + y * y + z * z)
    return x * norm, y * norm, z * norm


@kernel
def at_seeds(field: Field, seeds: NDArray[np.float64]) -> NDArray[np.float32]:
    values = np.empty((len(seeds), field.channels.shape[3]), np.float32)
    for row in range(len(seeds)):
        u, v, w = _in_voxels(field.to_voxel, seeds[row, 0], seeds[row, 1], seeds[row, 2])
        _interpolate(field.channels, u, v, w, values[row])
    return values


@kernel
def follow(
    field: Field,
    seeds: NDArray,
    starts: NDArray,
    keys: NDArray,
    tables: Polynomial,
    rules: Rules,
    size: int,
    maps: int,
) -> tuple[NDArray[np.float32], NDArray[np.int64], NDArray[np.float64]]:
    """Points, offsets, and each streamline's means of the `maps` channels after the first `size`.

    In each round every lane takes one Newton step. One that has reached its peak moves on, or turns back to
    its seed for the other half, or hands in its streamline and takes the next seed.
    """
    channels, passable, may_end, to_voxel = field
    step, cutoff, min_cosine, min_steps, max_steps, lead, scatter, sharp, steps_a_draw, draws = rules
    nu, nv, nw = passable.shape
    points = np.empty((len(seeds) * 64 + max_steps + 2, 3), np.float32)
    offsets, means = np.zeros(len(seeds) + 1, np.int64), np.empty((len(seeds), maps))
    middle = max_steps + 1
    paths, sums = np.empty((LANES, 2 * middle + 1, 3), np.float32), np.empty((LANES, maps + 1))
    positions, headings, first_headings = np.empty((LANES, 3)), np.empty((LANES, 3)), np.empty((LANES, 3))
    stages, seed_of, tries = np.full(LANES, IDLE), np.full(LANES, -1), np.zeros(LANES, np.int64)
    first, last = np.zeros(LANES, np.int64), np.zeros(LANES, np.int64)
    here = np.empty(channels.shape[3], np.float32)
    first_spreads = np.zeros(LANES)
    lanes = climbers(size, tables.degree, LANES)
    monomials, axes, amplitudes = lanes.monomials, lanes.axes, lanes.amplitudes
    started, kept, busy = 0, 0, True
    while busy:
        busy = False
        for lane in range(LANES):
            stage = stages[lane]
            tries[lane] += 1
            if stage != IDLE and np.isnan(amplitudes[lane]) and tries[lane] < MOST_STEPS:
                busy = True
                continue
            dx, dy, dz = float(axes[0, lane]), float(axes[1, lane]), float(axes[2, lane])
            goes_on = stage != IDLE and amplitudes[lane] > cutoff
            spread = min(scatter * max(sharp / amplitudes[lane] - 1, 0.0), WIDEST_SCATTER)
            hx, hy, hz = headings[lane, 0], headings[lane, 1], headings[lane, 2]
            if stage == AT_SEED:
                stage, hx, hy, hz = FORWARD if goes_on else IDLE, dx, dy, dz
                first_headings[lane, 0], first_headings[lane, 1], first_headings[lane, 2] = dx, dy, dz
                first_spreads[lane] = spread
            goes_on = goes_on and dx * hx + dy * hy + dz * hz >= min_cosine
            x, y, z = positions[lane, 0], positions[lane, 1], positions[lane, 2]
            while stage != IDLE or started < len(seeds):
                if stage == IDLE:
                    stage, seed_of[lane], first[lane], last[lane] = AT_SEED, started, middle, middle
                    x, y, z = seeds[started, 0], seeds[started, 1], seeds[started, 2]
                    dx, dy, dz = starts[started, 0], starts[started, 1], starts[started, 2]
                    started, goes_on = started + 1, True
                    for column in range(maps + 1):
                        sums[lane, column] = 0
                else:
                    away = last[lane] - middle if stage == FORWARD else first[lane] - middle - 1
                    draw = (keys[seed_of[lane]] + away // steps_a_draw) % len(draws)
                    ahead = dx + lead * (dx - hx), dy + lead * (dy - hy), dz + lead * (dz - hz)
                    sx, sy, sz = _strayed(ahead, (draws[draw, 0], draws[draw, 1], draws[draw, 2]), spread)
                    x, y, z = x + step * sx, y + step * sy, z + step * sz
                u, v, w = _in_voxels(to_voxel, x, y, z)
                within = 0 <= u < nu - 1 and 0 <= v < nv - 1 and 0 <= w < nw - 1
                goes_on = goes_on and within and last[lane] - first[lane] <= max_steps
                if goes_on and passable[int(u + 0.5), int(v + 0.5), int(w + 0.5)]:
                    break
                if stage == FORWARD:
                    stage, goes_on = BACKWARD, True
                    x, y, z = seeds[seed_of[lane], 0], seeds[seed_of[lane], 1], seeds[seed_of[lane], 2]
                    dx, dy, dz = -first_headings[lane, 0], -first_headings[lane, 1], -first_headings[lane, 2]
                    hx, hy, hz, spread = dx, dy, dz, first_spreads[lane]
                    continue
                stage, path = IDLE, paths[lane, first[lane] : last[lane] + 1]
                if min_steps < len(path) <= max_steps + 1 and _ends_well(path, may_end, to_voxel):
                    points = _append(points, offsets[kept], path)
                    for column in range(maps):
                        means[kept, column] = sums[lane, column] / sums[lane, maps]
                    offsets[kept + 1] = offsets[kept] + len(path)
                    kept += 1
            stages[lane] = stage
            if stage == IDLE:
                continue
            busy, tries[lane] = True, 0
            first[lane] -= stage == BACKWARD
            last[lane] += stage == FORWARD
            row = first[lane] if stage == BACKWARD else last[lane]
            paths[lane, row, 0], paths[lane, row, 1], paths[lane, row, 2] = x, y, z
            positions[lane, 0], positions[lane, 1], positions[lane, 2] = x, y, z
            headings[lane, 0], headings[lane, 1], headings[lane, 2] = dx, dy, dz
            axes[0, lane], axes[1, lane], axes[2, lane] = dx, dy, dz
            _interpolate(channels, u, v, w, here)
            for n in range(size):
                monomials[n, lane] = here[n]
            for column in range(maps):
                sums[lane, column] += here[size + column]
            sums[lane, maps] += here[-1]
        climb_once(lanes, tables)
    return points[: offsets[kept]], offsets[: kept + 1], means[:kept]


@kernel
def _ends_well(path: NDArray, may_end: NDArray, to_voxel: NDArray) -> bool:
    for row in (0, len(path) - 1):
        u, v, w = _in_voxels(to_voxel, float(path[row, 0]), float(path[row, 1]), float(path[row, 2]))
        if not may_end[int(u + 0.5), int(v + 0.5), int(w + 0.5)]:
            return False
    return True


@kernel
def _append(points: NDArray, start: int, path: NDArray) -> NDArray:
    if start + len(path) > len(points):
        points = np.concatenate((points, np.empty_like(points)))
    for row in range(len(path)):
        for axis in range(3):
            points[start + row, axis] = path[row, axis]
    return points

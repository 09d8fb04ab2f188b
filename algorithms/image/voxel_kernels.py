"""Interpolation, separable filtering and dilation, quicker than SciPy's, which is their test oracle."""

import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.kernels import kernel

_CACHED_VALUES = 2048  # as many sums as stay in the nearest cache while every tap is added
_POINTS = 256  # interpolated at a time


@kernel
def _cell(position: float, size: int) -> tuple[int, int, np.float32]:
    inside = min(max(position, 0.0), size - 1.0) if position == position else 0.0
    low = int(inside)
    return low, min(low + 1, size - 1), np.float32(inside - low)


@kernel
def in_cell(data: NDArray, low: tuple, high: tuple, weights: tuple, channel: int) -> tuple:
    """The trilinear value between two opposite corners of `data` (X, Y, Z, C), and its three slopes.

    For other kernels, into which it is inlined, so that slopes that they leave unused cost nothing.
    """
    (i, j, k), (p, q, r), (a, b, c) = low, high, weights
    d00, d01 = (
        data[i, j, r, channel] - data[i, j, k, channel],
        data[i, q, r, channel] - data[i, q, k, channel],
    )
    d10, d11 = (
        data[p, j, r, channel] - data[p, j, k, channel],
        data[p, q, r, channel] - data[p, q, k, channel],
    )
    f00, f01 = data[i, j, k, channel] + c * d00, data[i, q, k, channel] + c * d01
    f10, f11 = data[p, j, k, channel] + c * d10, data[p, q, k, channel] + c * d11
    near, far = f00 + b * (f01 - f00), f10 + b * (f11 - f10)
    along_y = (1 - a) * (f01 - f00) + a * (f11 - f10)
    along_z = (1 - a) * (d00 + b * (d01 - d00)) + a * (d10 + b * (d11 - d10))
    return near + a * (far - near), far - near, along_y, along_z


@kernel
def locate(points: NDArray, to_voxels: NDArray, shape: tuple) -> tuple[NDArray, NDArray]:
    """The voxel indices of `points` (N, 3), and which of them lie beyond the edge voxels' outer faces."""
    indices, beyond = np.empty_like(points), np.zeros(len(points), np.bool_)
    for n in range(len(points)):
        x, y, z = points[n, 0], points[n, 1], points[n, 2]
        for axis in range(3):
            index = to_voxels[axis, 0] * x + to_voxels[axis, 1] * y + to_voxels[axis, 2] * z
            indices[n, axis] = index = index + to_voxels[axis, 3]
            beyond[n] |= is_beyond(index, shape[axis])
    return indices, beyond


@kernel
def is_beyond(index: NDArray, size: int) -> NDArray[np.bool_]:
    """Whether an index, or each of an array, lies past the outer face of an axis' first or last voxel."""
    return (index < -0.5001) | (index > size - 0.4999)


@kernel
def nearest_voxels(indices: NDArray, shape: tuple) -> NDArray:
    """The flat index of the voxel nearest to each of `indices` (N, 3)."""
    flat = np.zeros(len(indices), np.intp)
    for n in range(len(indices)):
        for axis in range(3):
            flat[n] = flat[n] * shape[axis] + _cell(indices[n, axis] + np.float32(0.5), shape[axis])[0]
    return flat


@kernel
def _blend(data: NDArray, at: NDArray, count: int, cells: NDArray, out: NDArray) -> None:
    """Fill `out` (N, C) for the first `count` voxel indices of `at` (3, N), which is overwritten.

    Finding the cells apart from reading them lets the processor do the first for eight points at once.
    """
    flat, channels = data.ravel(), data.shape[3]
    cells[0, :count], stride = 0, channels
    for axis in (2, 1, 0):
        last, step = np.float32(data.shape[axis] - 1), np.uint32(stride)
        for n in range(count):
            inside = min(at[axis, n], last) if at[axis, n] > 0 else np.float32(0)  # NaN too gives 0
            low = np.floor(inside)
            at[axis, n] = inside - low
            cells[0, n] += np.uint32(np.int32(low)) * step
            cells[axis + 1, n] = step if low < last else np.uint32(0)
        stride *= data.shape[axis]
    for channel in range(channels):
        values = flat[channel:]
        for n in range(count):
            right, front, up, a, b, c = cells[1, n], cells[2, n], cells[3, n], at[0, n], at[1, n], at[2, n]
            at00 = cells[0, n]
            at01, at10, at11 = at00 + front, at00 + right, at00 + front + right
            f00 = values[at00] + c * (values[at00 + up] - values[at00])
            f01 = values[at01] + c * (values[at01 + up] - values[at01])
            f10 = values[at10] + c * (values[at10 + up] - values[at10])
            f11 = values[at11] + c * (values[at11 + up] - values[at11])
            near, far = f00 + b * (f01 - f00), f10 + b * (f11 - f10)
            out[n, channel] = near + a * (far - near)


@kernel
def trilinear(data: NDArray, indices: NDArray) -> NDArray:
    """Float32 `data` (X, Y, Z, C) at voxel `indices` (N, 3), giving (N, C). Edge values go on for ever."""
    values = np.empty((len(indices), data.shape[3]), np.float32)
    at, cells = np.empty((3, _POINTS), np.float32), np.empty((4, _POINTS), np.uint32)
    for start in range(0, len(indices), _POINTS):
        part = indices[start : start + _POINTS]
        for n in range(len(part)):
            at[0, n], at[1, n], at[2, n] = part[n, 0], part[n, 1], part[n, 2]
        _blend(data, at, len(part), cells, values[start:])
    return values


@kernel
def displaced(data: NDArray, shifts: NDArray) -> NDArray:
    """`trilinear` at each voxel's own index plus its shift. Both arrays are (X, Y, Z, C)."""
    values = np.empty_like(data)
    nx, ny, nz, _ = data.shape
    at, cells = np.empty((3, nz), np.float32), np.empty((4, nz), np.uint32)
    for i in range(nx):
        for j in range(ny):
            for k in range(nz):
                at[0, k], at[1, k] = np.float32(i) + shifts[i, j, k, 0], np.float32(j) + shifts[i, j, k, 1]
                at[2, k] = np.float32(k) + shifts[i, j, k, 2]
            _blend(data, at, nz, cells, values[i, j])
    return values


@kernel
def _interpolate_middle_axis(data: NDArray, positions: NDArray) -> NDArray:
    outer, size, inner = data.shape
    result = np.empty((outer, len(positions), inner), np.float32)
    cells = [_cell(position, size) for position in positions]
    for o in range(outer):
        for n, (low, high, share) in enumerate(cells):
            for i in range(inner):
                result[o, n, i] = data[o, low, i] + share * (data[o, high, i] - data[o, low, i])
    return result


def interpolate_axis(data: NDArray, axis: int, positions: NDArray) -> NDArray[np.float32]:
    """Linearly, at these indices along one axis. Edge values go on for ever."""
    shape = data.shape
    folded = np.ascontiguousarray(data, np.float32).reshape(int(np.prod(shape[:axis])), shape[axis], -1)
    result = _interpolate_middle_axis(folded, positions.astype(np.float32))
    return result.reshape(*shape[:axis], len(positions), *shape[axis + 1 :])


@kernel
def _filter_middle_axis(data: NDArray, taps: NDArray) -> NDArray:
    outer, size, inner = data.shape
    radius = len(taps) // 2
    result = np.empty_like(data)
    padded = np.empty((size + 2 * radius) * inner, np.float32)
    for o in range(outer):
        source, target = data[o].ravel(), result[o].ravel()
        middle = padded[radius * inner :]
        for i in range(size * inner):
            middle[i] = source[i]
        for r in range(radius):
            for i in range(inner):
                padded[r * inner + i] = source[i]
                middle[(size + r) * inner + i] = source[(size - 1) * inner + i]
        for start in range(0, size * inner, _CACHED_VALUES):
            part = target[start : start + _CACHED_VALUES]
            # An odd row is one tap and then pairs. Each pass over the sums costs more than its products.
            shifted, tap = padded[start:], taps[0]
            for i in range(len(part)):
                part[i] = tap * shifted[i]
            for t in range(1, len(taps), 2):
                one, other = padded[start + t * inner :], padded[start + (t + 1) * inner :]
                tap, next_tap = taps[t], taps[t + 1]
                for i in range(len(part)):
                    part[i] += tap * one[i] + next_tap * other[i]
    return result


def filter_axes(data: NDArray, taps: list[NDArray]) -> NDArray[np.float32]:
    """Correlate the first axes with one odd row of taps each, repeating the edge values."""
    result = np.ascontiguousarray(data, np.float32)
    for axis, row in enumerate(taps):
        if len(row) > 1:
            folded = result.reshape(int(np.prod(data.shape[:axis])), data.shape[axis], -1)
            result = _filter_middle_axis(folded, row.astype(np.float32)).reshape(data.shape)
    return result


@kernel
def stamp_surface(mask: NDArray, rows: NDArray) -> NDArray:
    """Dilate by a ball, given as rows (x, y, half length in z). Only the mask's surface can add to it."""
    grown = mask.copy()
    nx, ny, nz = mask.shape
    for i in range(nx):
        for j in range(ny):
            line, first = mask[i, j], -1
            left, right = mask[max(i - 1, 0), j], mask[min(i + 1, nx - 1), j]
            back, front = mask[i, max(j - 1, 0)], mask[i, min(j + 1, ny - 1)]
            for k in range(nz + 1):
                if k < nz and line[k]:
                    ends = line[max(k - 1, 0)] and line[min(k + 1, nz - 1)]
                    if not (ends and left[k] and right[k] and back[k] and front[k]):
                        first = k if first < 0 else first
                        continue
                if first >= 0:
                    for row in range(len(rows)):
                        x, y, half = i + rows[row, 0], j + rows[row, 1], rows[row, 2]
                        if 0 <= x < nx and 0 <= y < ny:
                            grown[x, y, max(first - half, 0) : k + half] = True
                    first = -1
    return grown


def gaussian_taps(sigma: float) -> NDArray:
    """A Gaussian of `sigma` voxels, cut at three of them."""
    radius = int(3 * sigma + 0.5)
    taps = np.exp(-0.5 * (np.arange(-radius, radius + 1) / max(sigma, 1e-6)) ** 2)
    return taps / taps.sum()

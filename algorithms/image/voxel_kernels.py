"""Interpolation, separable filtering and dilation, quicker than SciPy's, which is their test oracle."""

import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.kernels import kernel

_CACHED_VALUES = 2048  # as many sums as stay in the nearest cache while every tap is added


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
def trilinear(data: NDArray, indices: NDArray) -> NDArray:
    """Float32 `data` (X, Y, Z, C) at voxel `indices` (N, 3), giving (N, C). Edge values go on for ever."""
    values = np.empty((len(indices), data.shape[3]), np.float32)
    for n in range(len(indices)):
        x0, x1, x = _cell(indices[n, 0], data.shape[0])
        y0, y1, y = _cell(indices[n, 1], data.shape[1])
        z0, z1, z = _cell(indices[n, 2], data.shape[2])
        for c in range(data.shape[3]):
            values[n, c] = in_cell(data, (x0, y0, z0), (x1, y1, z1), (x, y, z), c)[0]
    return values


@kernel
def displaced(data: NDArray, shifts: NDArray) -> NDArray:
    """`trilinear` at each voxel's own index plus its shift. Both arrays are (X, Y, Z, C)."""
    values = np.empty_like(data)
    nx, ny, nz, channels = data.shape
    for i in range(nx):
        for j in range(ny):
            for k in range(nz):
                x0, x1, x = _cell(np.float32(i) + shifts[i, j, k, 0], nx)
                y0, y1, y = _cell(np.float32(j) + shifts[i, j, k, 1], ny)
                z0, z1, z = _cell(np.float32(k) + shifts[i, j, k, 2], nz)
                for c in range(channels):
                    values[i, j, k, c] = in_cell(data, (x0, y0, z0), (x1, y1, z1), (x, y, z), c)[0]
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

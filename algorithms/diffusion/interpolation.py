"""Interpolation kernels: several times faster than SciPy's, and one gives the gradient too."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from smallvessel.algorithms.image.volume import Grid, transform_points
from smallvessel.algorithms.image.voxel_kernels import in_cell
from smallvessel.algorithms.kernels import kernel


def inside(grid: Grid, points: NDArray, margin: float = 0.5) -> NDArray[np.bool_]:
    """Which world points lie within `margin` voxels of the outermost voxel centres."""
    voxels = transform_points(np.linalg.inv(grid.affine), points)
    reach = margin + 1e-3
    within = [
        (voxels[..., a] >= -reach) & (voxels[..., a] <= n - 1 + reach) for a, n in enumerate(grid.shape)
    ]
    return within[0] & within[1] & within[2]


def linear(data: NDArray, points: NDArray, to_voxel: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Values at N×3 points, their gradients in the points' axes, and which lie between voxel centres."""
    return _linear(
        np.ascontiguousarray(data[..., None], np.float32),
        np.ascontiguousarray(points, np.float32),
        np.ascontiguousarray(to_voxel, np.float64),
    )


def cubic(data: NDArray, points: NDArray, to_voxel: NDArray) -> NDArray[np.float32]:
    """Cubic B-spline interpolation at N×3 points. Edge values hold beyond the outer voxel centres."""
    coefficients = ndimage.spline_filter(data, 3, output=np.float32, mode="mirror")
    return _cubic(
        np.ascontiguousarray(np.pad(coefficients, 2, mode="reflect")),
        np.ascontiguousarray(points, np.float32),
        np.ascontiguousarray(to_voxel, np.float64),
    )


@kernel
def _linear(data: NDArray, points: NDArray, m: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    values, gradients = np.empty(len(points), np.float32), np.empty((len(points), 3), np.float32)
    within = np.empty(len(points), np.bool_)
    nu, nv, nw, _ = data.shape
    for n in range(len(points)):
        x, y, z = points[n, 0], points[n, 1], points[n, 2]
        u = m[0, 0] * x + m[0, 1] * y + m[0, 2] * z + m[0, 3]
        v = m[1, 0] * x + m[1, 1] * y + m[1, 2] * z + m[1, 3]
        w = m[2, 0] * x + m[2, 1] * y + m[2, 2] * z + m[2, 3]
        within[n] = 0 <= u <= nu - 1 and 0 <= v <= nv - 1 and 0 <= w <= nw - 1
        i, j, k = max(min(int(u), nu - 2), 0), max(min(int(v), nv - 2), 0), max(min(int(w), nw - 2), 0)
        a, b, c = min(max(u - i, 0.0), 1.0), min(max(v - j, 0.0), 1.0), min(max(w - k, 0.0), 1.0)
        values[n], du, dv, dw = in_cell(data, (i, j, k), (i + 1, j + 1, k + 1), (a, b, c), 0)
        for axis in range(3):
            gradients[n, axis] = du * m[0, axis] + dv * m[1, axis] + dw * m[2, axis]
    return values, gradients, within


@kernel
def _cubic(padded: NDArray, points: NDArray, m: NDArray) -> NDArray:
    values = np.empty(len(points), np.float32)
    first, weights = np.empty(3, np.uint64), np.empty((3, 4), np.float32)
    for n in range(len(points)):
        for axis in range(3):
            u = m[axis, 0] * points[n, 0] + m[axis, 1] * points[n, 1] + m[axis, 2] * points[n, 2] + m[axis, 3]
            u = min(max(u, 0.0), padded.shape[axis] - 5.0)
            first[axis] = int(u) + 1
            t = u - int(u)
            s = 1 - t
            weights[axis, 0], weights[axis, 3] = s * s * s / 6, t * t * t / 6
            weights[axis, 1], weights[axis, 2] = 2 / 3 - t * t * (1 - t / 2), 2 / 3 - s * s * (1 - s / 2)
        total = np.float32(0)
        for i in range(4):
            for j in range(4):
                u, v = first[0] + np.uint64(i), first[1] + np.uint64(j)
                line = np.float32(0)
                for k in range(4):
                    line += weights[2, k] * padded[u, v, first[2] + np.uint64(k)]
                total += weights[0, i] * weights[1, j] * line
        values[n] = total
    return values

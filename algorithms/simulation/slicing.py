"""Cut slices of any thickness and direction from a phantom, with true partial volume."""

from dataclasses import dataclass

import numba
import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.cnn.regions import Region
from smallvessel.algorithms.kernels import kernel
from smallvessel.algorithms.simulation.head import FLOW_STEP
from smallvessel.algorithms.simulation.phantom import (
    DRAWN,
    KEPT,
    REGION_BITS,
    UNSURE,
    WHITE_LEVEL,
    Phantom,
)

_REGIONS = len(Region)


@dataclass(frozen=True)
class Stack:
    """Parallel slices."""

    centre: NDArray[np.float64]  # in the phantom's voxels
    axes: NDArray[np.float64]  # columns: a mm across slices; a pixel along rows, and along columns
    shape: tuple[int, int, int]  # slices, rows, columns
    step_mm: float
    thickness_mm: float
    warped: bool = True

    @property
    def pixel_mm(self) -> float:
        """A pixel's mean side, in the phantom's millimetres."""
        return float(np.linalg.norm(self.axes[:, 1:], axis=0).mean())


@dataclass(frozen=True)
class Slices:
    """Noiseless slices. The truth covers those that were asked for."""

    signal: NDArray[np.float32]
    kept: NDArray[np.bool_]
    regions: NDArray[np.float32]  # share of each Region, along the last axis
    excess: NDArray[np.float32]  # the part of the signal that is due to painted lesions
    drawn: NDArray[np.bool_]  # in a real scan's own mask
    unsure: NDArray[np.bool_]


def cut_slices(phantom: Phantom, stack: Stack, labelled: slice = slice(None)) -> Slices:
    """Average the phantom over each slice's profile."""
    samples = max(1, round(stack.thickness_mm / 1.3))
    across = (np.arange(samples) + 0.5) / samples - 0.5
    weights = np.exp(-8 * across**4 - across**2)
    first, stop, _ = labelled.indices(stack.shape[0])
    axes = stack.axes * (stack.step_mm, 1, 1)
    signal, flags, excess, regions, drawn = _cut(
        phantom.signal,
        phantom.excess,
        phantom.labels,
        phantom.flow if stack.warped else phantom.flow[:0],
        stack.centre - axes @ (np.array(stack.shape) // 2),
        np.ascontiguousarray(axes),
        np.outer(across * stack.thickness_mm, stack.axes[:, 0]),
        weights / weights.sum(),
        stack.shape,
        (first, stop),
    )
    return Slices(signal, flags & KEPT > 0, regions, excess, drawn >= 0.5, flags[labelled] & UNSURE > 0)


@numba.njit(inline="always", fastmath=True)
def _trilinear(volume: NDArray, x: float, y: float, z: float) -> float:
    i, j, k = numba.uint32(x), numba.uint32(y), numba.uint32(z)
    a, b, c = x - i, y - j, z - k
    low = (1 - b) * ((1 - c) * volume[i, j, k] + c * volume[i, j, k + 1])
    low += b * ((1 - c) * volume[i, j + 1, k] + c * volume[i, j + 1, k + 1])
    high = (1 - b) * ((1 - c) * volume[i + 1, j, k] + c * volume[i + 1, j, k + 1])
    high += b * ((1 - c) * volume[i + 1, j + 1, k] + c * volume[i + 1, j + 1, k + 1])
    return (1 - a) * low + a * high


@kernel
def _cut(
    signal: NDArray,
    excess: NDArray,
    labels: NDArray,
    flow: NDArray,
    origin: NDArray,
    axes: NDArray,
    offsets: NDArray,
    weights: NDArray,
    shape: tuple[int, int, int],
    labelled: tuple[int, int],
) -> tuple[NDArray, NDArray, NDArray, NDArray, NDArray]:
    first, stop = labelled
    image, flags = np.zeros(shape, np.float32), np.zeros(shape, np.uint8)
    lesion = np.zeros((stop - first, shape[1], shape[2]), np.float32)
    drawn = np.zeros_like(lesion)
    regions = np.zeros((stop - first, shape[1], shape[2], _REGIONS), np.float32)
    nx, ny, nz = signal.shape
    flow_x, flow_y, flow_z = flow[..., 0], flow[..., 1], flow[..., 2]
    for s, r, c in np.ndindex(shape):
        px = origin[0] + axes[0, 0] * s + axes[0, 1] * r + axes[0, 2] * c
        py = origin[1] + axes[1, 0] * s + axes[1, 1] * r + axes[1, 2] * c
        pz = origin[2] + axes[2, 0] * s + axes[2, 1] * r + axes[2, 2] * c
        if len(flow):
            x = min(max(px / FLOW_STEP, 0), flow.shape[0] - 1.001)
            y = min(max(py / FLOW_STEP, 0), flow.shape[1] - 1.001)
            z = min(max(pz / FLOW_STEP, 0), flow.shape[2] - 1.001)
            px += _trilinear(flow_x, x, y, z)
            py += _trilinear(flow_y, x, y, z)
            pz += _trilinear(flow_z, x, y, z)
        for n in range(len(weights)):
            x, y, z = px + offsets[n, 0], py + offsets[n, 1], pz + offsets[n, 2]
            label = 0
            if 0 <= x < nx - 1 and 0 <= y < ny - 1 and 0 <= z < nz - 1:
                label = labels[int(x + 0.5), int(y + 0.5), int(z + 0.5)]
                image[s, r, c] += weights[n] / WHITE_LEVEL * _trilinear(signal, x, y, z)
                if first <= s < stop and label & REGION_BITS:
                    bright = _trilinear(excess, x, y, z)
                    lesion[s - first, r, c] += weights[n] / WHITE_LEVEL * bright
            flags[s, r, c] |= label & (UNSURE | KEPT if n == len(weights) // 2 else UNSURE)
            if first <= s < stop:
                regions[s - first, r, c, label & REGION_BITS] += weights[n]
                if label & DRAWN:
                    drawn[s - first, r, c] += weights[n]
    return image, flags, lesion, regions, drawn

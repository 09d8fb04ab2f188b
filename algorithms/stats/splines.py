"""Cubic B-splines with evenly spaced knots, along one axis and over a box of voxels."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse
from scipy.interpolate import BSpline

from smallvessel.algorithms.kernels import kernel

Floats = NDArray[np.floating]


@dataclass(frozen=True)
class Basis:
    """The cubic B-splines over `intervals` equal steps from `start` to `stop`."""

    start: float
    stop: float
    intervals: int

    @classmethod
    def every(cls, step: float, length: int) -> "Basis":
        """A knot at every `step` samples of an axis of `length` samples."""
        intervals = max(1, int(np.ceil((length - 1) / step - 1e-6)))
        return cls(0.0, intervals * step, intervals)

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return self.intervals + 3

    def design(self, values: ArrayLike, derivative: int = 0) -> NDArray[np.float64]:
        """Values × coefficients. Derivatives are with respect to the whole range, not its unit."""
        position = (np.atleast_1d(np.asarray(values, float)) - self.start) / (self.stop - self.start)
        knots = np.arange(-3, self.intervals + 4) / self.intervals
        return BSpline(knots, np.eye(self.size), 3)(np.clip(position, 0, 1), derivative)

    def gram(self, derivative: int) -> NDArray[np.float64]:
        """The quadratic form that gives a curve's mean squared derivative."""
        design = self.design(np.linspace(self.start, self.stop, 32 * self.intervals), derivative)
        return design.T @ design / len(design)


def along_axis(matrix: Floats, volumes: Floats, axis: int) -> Floats:
    """Multiply every line along one spatial axis of a stack of volumes (stack × x × y × z)."""
    shape = list(volumes.shape)
    length, shape[axis + 1] = shape[axis + 1], len(matrix)
    if axis == 2:
        return (volumes.reshape(-1, length) @ matrix.T).reshape(shape)
    lines = volumes.reshape(-1, length, math.prod(shape[axis + 2 :]))
    return _mix_rows(np.ascontiguousarray(matrix, lines.dtype), np.ascontiguousarray(lines)).reshape(shape)


@kernel
def _mix_rows(matrix: Floats, stack: Floats) -> Floats:
    """`matrix @ stack`, skipping the zeros that make up most of a spline's matrix."""
    out = np.zeros((len(stack), len(matrix), stack.shape[2]), stack.dtype)
    rows, columns = np.nonzero(matrix)
    for layer in range(len(stack)):
        for entry in range(len(rows)):
            row, column = rows[entry], columns[entry]
            weight = matrix[row, column]
            for at in range(stack.shape[2]):
                out[layer, row, at] += weight * stack[layer, column, at]
    return out


class SpatialSpline:
    """A separable 3D spline, evaluated at the voxels of `mask` in three 1D passes."""

    def __init__(self, mask: NDArray[np.bool_], steps: Sequence[float]) -> None:
        self.mask = mask
        self.steps = tuple(steps)
        self._inside = np.flatnonzero(mask)
        self._designs = [
            Basis.every(step, length).design(np.arange(length)).astype(np.float32)
            for step, length in zip(steps, mask.shape, strict=True)
        ]
        self.shape = tuple(design.shape[1] for design in self._designs)

    def evaluate(self, coefficients: Floats) -> Floats:
        """From stack × knots to stack × voxels."""
        for axis in (2, 1, 0):
            coefficients = along_axis(self._designs[axis], coefficients, axis)
        return coefficients.reshape(len(coefficients), -1).take(self._inside, axis=1)

    def collect(self, values: Floats, power: int = 1) -> Floats:
        """The transpose of `evaluate`, with the basis raised to `power`."""
        volumes = np.zeros((len(values), self.mask.size), dtype=np.float32)
        for volume, row in zip(volumes, values, strict=True):
            volume[self._inside] = row
        collected: Floats = volumes.reshape(len(values), *self.mask.shape)
        for axis in (0, 1, 2):
            collected = along_axis(self._designs[axis].T ** power, collected, axis)
        return collected

    def gather(self, values: Floats) -> Floats:
        """From stack × voxels to stack × knots in a row: each voxel is shared among the 8 knots around it."""
        return values @ self._shares

    @cached_property
    def _shares(self) -> sparse.csr_array:
        shares = sparse.csr_array(np.ones((1, 1), np.float32))
        for step, length, knots in zip(self.steps, self.mask.shape, self.shape, strict=True):
            places = np.minimum(np.arange(length) / step + 1, knots - 2)
            hats = np.maximum(1 - np.abs(places[:, None] - np.arange(knots)), 0)
            shares = sparse.kron(shares, sparse.csr_array(hats.astype(np.float32)), format="csr")
        return shares[self._inside]

    def adopt(self, other: "SpatialSpline", coefficients: Floats) -> Floats:
        """The coefficients of a spline with other knots, interpolated to these."""
        for axis, (ours, theirs) in enumerate(zip(self.steps, other.steps, strict=True)):
            places = (np.arange(self.shape[axis]) - 1) * ours / theirs + 1
            known = np.arange(other.shape[axis])
            weights = np.maximum(1 - np.abs(places.clip(0, known[-1])[:, None] - known), 0)
            coefficients = along_axis(weights.astype(np.float32), coefficients, axis)
        return coefficients

    def knots_in_mask(self) -> NDArray[np.bool_]:
        """The knots that are the nearest of some voxel of the mask."""
        nearest = np.zeros(self.shape, dtype=bool)
        pairs = zip(self._designs, np.nonzero(self.mask), strict=True)
        nearest[tuple(design.argmax(axis=1)[index] for design, index in pairs)] = True
        return nearest

"""The Newton equations of the penalised spline: its penalty, its Hessian, and their solution.

Coefficients are modes × knots, with the knots in one flat row. A curvature is pairs of modes × places,
with the pairs in the order of `np.triu_indices`.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.kernels import kernel
from smallvessel.algorithms.stats.splines import Floats, SpatialSpline

_MAX_STEPS = 40
_RESIDUAL_LEFT = 0.003
# A cubic B-spline is 1/6 at the next knot. With voxels between the knots, this is nearer its Gram matrix.
_BESIDE = 0.18


@dataclass(frozen=True)
class Penalty:
    """For each mode, `stiffness` times the squared differences along `links`, and `ridge` times the squares.

    `links` (axes × knots) weighs the difference from the knot a stride further on.
    """

    strides: NDArray[np.intp]
    links: Floats
    stiffness: Floats
    ridge: Floats

    @classmethod
    def on_grid(
        cls, shape: tuple[int, ...], weights: NDArray, stiffness: NDArray, ridge: NDArray
    ) -> "Penalty":
        """With one of `weights` for each axis."""
        has_next = np.indices(shape).reshape(3, -1) + 1 < np.array(shape)[:, None]
        parts = (has_next * weights[:, None], stiffness, ridge)
        return cls(_strides(shape), *(part.astype(np.float32) for part in parts))

    def add_slope(self, rows: Floats, total: Floats) -> None:
        _add_penalty(rows, self.strides, self.links, self.stiffness, self.ridge, total)

    def diagonal(self) -> Floats:
        """Modes × knots."""
        around = sum(row + np.roll(row, stride) for row, stride in zip(self.links, self.strides, strict=True))
        return self.stiffness[:, None] * around + self.ridge[:, None]


class VoxelHessian:
    """The likelihood's Hessian, from its curvature at the voxels."""

    def __init__(self, space: SpatialSpline, curvature: Floats) -> None:
        self._space, self._curvature = space, np.ascontiguousarray(curvature)

    def diagonal(self, modes: int) -> Floats:
        return self._space.collect(self._curvature[_own_pairs(modes)], power=2).reshape(modes, -1)

    def __call__(self, rows: Floats) -> Floats:
        maps = self._space.evaluate(rows.reshape(-1, *self._space.shape))
        return self._space.collect(_bend(self._curvature, maps)).reshape(rows.shape)


class KnotHessian:
    """Nearly that Hessian, from the curvature gathered at the knots, at a tenth of the cost."""

    def __init__(self, space: SpatialSpline, curvature: Floats) -> None:
        self._curvature = np.ascontiguousarray(space.gather(curvature))
        self._strides = _strides(space.shape)
        beside = np.where(np.array(space.steps) > 1, _BESIDE, 1 / 6)
        self._taps = np.column_stack([1 - 2 * beside, beside]).astype(np.float32)

    def diagonal(self, modes: int) -> Floats:
        return _spread(self._curvature[_own_pairs(modes)], self._strides, self._taps**2)

    def __call__(self, rows: Floats) -> Floats:
        bent = _bend(self._curvature, _spread(rows, self._strides, self._taps))
        return _spread(bent, self._strides, self._taps)


def newton_step(
    hessian: VoxelHessian | KnotHessian, penalty: Penalty, slope: Floats, least_gain: float
) -> Floats:
    """By conjugate gradients, scaled by the diagonal."""
    residual = -slope.reshape(len(slope), -1)
    scaling = 1 / (hessian.diagonal(len(slope)) + penalty.diagonal())
    step, direction = np.zeros_like(residual), residual * scaling
    size = first_size = dot(residual, direction)
    for _ in range(_MAX_STEPS):
        if size <= _RESIDUAL_LEFT * first_size:
            break
        product = hessian(direction)
        penalty.add_slope(direction, product)
        size, gain = _advance(
            *(array.ravel() for array in (step, residual, direction, product, scaling)), size
        )
        if gain < least_gain:
            break
    return step.reshape(slope.shape)


def _own_pairs(modes: int) -> NDArray[np.bool_]:
    return np.equal(*np.triu_indices(modes))


def _strides(shape: tuple[int, ...]) -> NDArray[np.intp]:
    return np.array([shape[1] * shape[2], shape[2], 1])


def dot(first: Floats, second: Floats) -> float:
    """Summed in double precision, since a long single-precision sum loses the digits that Newton needs."""
    return _dot(first.ravel(), second.ravel())


@kernel
def _dot(first: Floats, second: Floats) -> float:
    total = 0.0
    for at in range(len(first)):
        total += first[at] * second[at]
    return total


@kernel
def _spread(rows: Floats, strides: NDArray, taps: Floats) -> Floats:
    """Three taps along each axis. Lines run into each other only at outer knots, which have no curvature."""
    out, spare = np.empty_like(rows), np.empty_like(rows[0])
    for mode in range(len(rows)):
        for axis in range(3):
            source = rows[mode] if axis == 0 else out[mode] if axis == 1 else spare
            target, stride = spare if axis == 1 else out[mode], strides[axis]
            own, beside = taps[axis, 0], taps[axis, 1]
            here, after, inner = source[stride:], source[2 * stride :], target[stride:]
            for at in range(len(after)):
                inner[at] = own * here[at] + beside * (source[at] + after[at])
            for at in range(stride):
                target[at] = own * source[at] + beside * here[at]
                target[-1 - at] = own * source[-1 - at] + beside * source[-1 - at - stride]
    return out


@kernel
def _bend(curvature: Floats, rows: Floats) -> Floats:
    """At each place, the symmetric matrix times the modes' values."""
    out, pair = np.zeros_like(rows), 0
    for mode in range(len(rows)):
        for other in range(mode, len(rows)):
            weights, ours, theirs = curvature[pair], rows[mode], rows[other]
            our_total, their_total = out[mode], out[other]
            if other == mode:
                for at in range(len(weights)):
                    our_total[at] += weights[at] * ours[at]
            else:
                for at in range(len(weights)):
                    our_total[at] += weights[at] * theirs[at]
                    their_total[at] += weights[at] * ours[at]
            pair += 1
    return out


@kernel
def _add_penalty(
    rows: Floats, strides: NDArray, links: Floats, stiffness: Floats, ridge: Floats, out: Floats
) -> None:
    for mode in range(len(rows)):
        row, total, stiff, own = rows[mode], out[mode], stiffness[mode], ridge[mode]
        for at in range(len(row)):
            total[at] += own * row[at]
        for axis in range(3):
            link, further, theirs = links[axis], row[strides[axis] :], total[strides[axis] :]
            for at in range(len(further)):
                total[at] += stiff * link[at] * (row[at] - further[at])
            for at in range(len(further)):
                theirs[at] -= stiff * link[at] * (row[at] - further[at])


@kernel
def _advance(
    step: Floats, residual: Floats, direction: Floats, product: Floats, scaling: Floats, size: float
) -> tuple[float, float]:
    """One round of conjugate gradients, in place. Gives the residual's new size, and the fall in the loss."""
    length, left = np.float32(size / _dot(direction, product)), 0.0
    for at in range(len(step)):
        residual[at] -= length * product[at]
        left += residual[at] * residual[at] * scaling[at]
    kept = np.float32(left / size)
    for at in range(len(step)):
        step[at] += length * direction[at]
        direction[at] = kept * direction[at] + scaling[at] * residual[at]
    return left, float(length * size / 2)

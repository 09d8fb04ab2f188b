"""Peaks of a fibre orientation distribution, by Newton's method on the sphere.

Even harmonics up to order L are the homogeneous polynomials of degree L. For such a polynomial
the Hessian H at u also gives the gradient, Hu/(L-1), and the value, uᵀHu/(L(L-1)). So a Newton
step needs six short dot products and no trigonometry.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.diffusion import harmonics
from smallvessel.algorithms.kernels import chunks, kernel

MAX_TURN = 0.2
# Newton's error after a step of this many radians is of the order of its square.
LAST_STEP = 0.03
MOST_STEPS = 30
SEARCH_DIRECTIONS = 64


class Polynomial(NamedTuple):
    """How to evaluate the second derivatives (xx, yy, zz, xy, xz, yz) of a polynomial."""

    degree: int
    exponents: NDArray[np.uint32]
    """Of x, y and z, in each monomial of degree L - 2."""
    source: NDArray[np.uint32]
    """The coefficient that each such monomial descends from, in each derivative."""
    factor: NDArray[np.float32]


class Climbers(NamedTuple):
    """Searches that run side by side, one in each column, so that the processor's vector registers serve."""

    monomials: NDArray[np.float32]
    axes: NDArray[np.float32]
    amplitudes: NDArray[np.float32]
    """Of the peak, if the last step reached one; else NaN."""
    powers: NDArray[np.float32]
    scratch: NDArray[np.float32]


def _exponents(degree: int) -> list[tuple[int, ...]]:
    return [(i, j, degree - i - j) for i in range(degree + 1) for j in range(degree + 1 - i)]


def as_polynomial(lmax: int) -> tuple[Polynomial, NDArray[np.float32]]:
    """The tables for an order, and the matrix that takes rows of SH coefficients to monomials."""
    full, reduced = _exponents(lmax), _exponents(lmax - 2)
    source, factor = np.zeros((len(reduced), 6), np.uint32), np.zeros((len(reduced), 6), np.float32)
    for row, exponent in enumerate(reduced):
        for column, axes in enumerate([(0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2)]):
            raised, factor[row, column] = list(exponent), 1
            for axis in axes:
                raised[axis] += 1
                factor[row, column] *= raised[axis]
            source[row, column] = full.index(tuple(raised))
    directions = harmonics.hemisphere(4 * len(full))
    monomials = np.prod(directions[:, None, :] ** np.array(full), axis=2)
    convert = np.linalg.lstsq(monomials, harmonics.basis(directions, lmax), rcond=None)[0]
    tables = Polynomial(lmax, np.array(reduced, np.uint32), source, factor)
    return tables, convert.T.astype(np.float32)


def largest_sampled(coefficients: NDArray[np.float32]) -> NDArray[np.float64]:
    """For each row of SH coefficients, the highest of a few fixed directions: Newton's start."""
    directions = harmonics.hemisphere(SEARCH_DIRECTIONS)
    matrix = harmonics.basis(directions, harmonics.supported_order(coefficients.shape[1]))
    return directions[np.argmax(coefficients @ matrix.T.astype(np.float32), axis=1)]


def main_peaks(coefficients: NDArray[np.float32]) -> NDArray[np.float64]:
    """For each row of SH coefficients, the axis of the largest peak times its amplitude."""
    tables, convert = as_polynomial(harmonics.supported_order(coefficients.shape[1]))
    peaks, starts = np.zeros((len(coefficients), 3)), largest_sampled(coefficients)
    for part in chunks(len(peaks), 256):
        lanes = climbers(len(convert), tables.degree, len(starts[part]))
        lanes.monomials[:], lanes.axes[:] = (coefficients[part] @ convert).T, starts[part].T
        for _ in range(MOST_STEPS):
            climb_once(lanes, tables)
        peaks[part] = np.nan_to_num(lanes.axes * lanes.amplitudes).T
    return peaks


@kernel
def climbers(size: int, degree: int, count: int) -> Climbers:
    return Climbers(
        np.zeros((size, count), np.float32),
        np.ones((3, count), np.float32),
        np.zeros(count, np.float32),
        np.ones((3, degree, count), np.float32),
        np.zeros((7, count), np.float32),
    )


@kernel
def _second_derivatives(lanes: Climbers, tables: Polynomial) -> None:
    """Into the first six rows of the scratch space."""
    monomials, axes, _, powers, scratch = lanes
    degree, exponents, source, factor = tables
    count = axes.shape[1]
    for axis in range(3):
        for power in range(1, degree - 1):
            for lane in range(count):
                powers[axis, power, lane] = powers[axis, power - 1, lane] * axes[axis, lane]
    for row in range(6):
        for lane in range(count):
            scratch[row, lane] = 0
    for m in range(len(exponents)):
        i, j, k = exponents[m, 0], exponents[m, 1], exponents[m, 2]
        for lane in range(count):
            scratch[6, lane] = powers[0, i, lane] * powers[1, j, lane] * powers[2, k, lane]
        for row in range(6):
            weight, origin = factor[m, row], source[m, row]
            for lane in range(count):
                scratch[row, lane] += weight * monomials[origin, lane] * scratch[6, lane]


@kernel
def climb_once(lanes: Climbers, tables: Polynomial) -> None:
    """Turn each unit vector one step towards the peak uphill of it."""
    _second_derivatives(lanes, tables)
    axes, amplitudes, hessians = lanes.axes, lanes.amplitudes, lanes.scratch
    # Single precision throughout, and no branch that the compiler cannot turn into a choice of values.
    one, degree, max_turn = np.float32(1), np.float32(tables.degree), np.float32(MAX_TURN)
    for lane in range(len(amplitudes)):
        x, y, z = axes[0, lane], axes[1, lane], axes[2, lane]
        xx, yy, zz = hessians[0, lane], hessians[1, lane], hessians[2, lane]
        xy, xz, yz = hessians[3, lane], hessians[4, lane], hessians[5, lane]
        gx = (xx * x + xy * y + xz * z) / (degree - one)
        gy = (xy * x + yy * y + yz * z) / (degree - one)
        gz = (xz * x + yz * y + zz * z) / (degree - one)
        radial = gx * x + gy * y + gz * z
        # Two tangents a and b (Duff et al. 2017), and the slopes and curvatures along them.
        sign = one if z >= 0 else -one
        scale = -one / (sign + z)
        ax, ay, az = one + sign * x * x * scale, sign * x * y * scale, -sign * x
        bx, by, bz = x * y * scale, sign + y * y * scale, -y
        slope_a, slope_b = gx * ax + gy * ay + gz * az, gx * bx + gy * by + gz * bz
        hx = xx * ax + xy * ay + xz * az
        hy = xy * ax + yy * ay + yz * az
        hz = xz * ax + yz * ay + zz * az
        aa, ab = hx * ax + hy * ay + hz * az - radial, hx * bx + hy * by + hz * bz
        bb = xx + yy + zz - radial * (degree + one) - aa
        determinant = aa * bb - ab * ab
        concave = (aa < 0) & (determinant > 0)
        step_a = (ab * slope_b - bb * slope_a) / determinant if concave else slope_a
        step_b = (ab * slope_a - aa * slope_b) / determinant if concave else slope_b
        length = np.sqrt(step_a * step_a + step_b * step_b)
        stretch = one if concave & (length <= max_turn) else max_turn / max(length, np.float32(1e-20))
        step_a, step_b = step_a * stretch, step_b * stretch
        x, y, z = x + step_a * ax + step_b * bx, y + step_a * ay + step_b * by, z + step_a * az + step_b * bz
        norm = one / np.sqrt(x * x + y * y + z * z)
        axes[0, lane], axes[1, lane], axes[2, lane] = x * norm, y * norm, z * norm
        peak = radial / degree + np.float32(0.5) * (step_a * slope_a + step_b * slope_b)
        amplitudes[lane] = peak if concave & (length < np.float32(LAST_STEP)) else np.float32(np.nan)

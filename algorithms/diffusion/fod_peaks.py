"""Peaks of a fibre orientation distribution, by Newton's method on the sphere.

Even harmonics up to order L are the homogeneous polynomials of degree L. For such a polynomial
the Hessian H at u also gives the gradient, Hu/(L-1), and the value, uᵀHu/(L(L-1)). So a Newton
step needs six short dot products and no trigonometry.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.diffusion import harmonics
from smallvessel.algorithms.kernels import kernel

MAX_TURN = 0.2
# Newton's error after a step of this many radians is of the order of its square.
LAST_STEP = 0.03
SEARCH_DIRECTIONS = 64


class Polynomial(NamedTuple):
    """How to evaluate the second derivatives (xx, yy, zz, xy, xz, yz) of a polynomial."""

    degree: int
    exponents: NDArray[np.uint32]
    """Of x, y and z, in each monomial of degree L - 2."""
    source: NDArray[np.uint32]
    """The coefficient that each such monomial descends from, in each derivative."""
    factor: NDArray[np.float32]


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
    monomials = np.ascontiguousarray(coefficients @ convert, np.float32)
    return _climb_all(monomials, largest_sampled(coefficients), tables)


@kernel
def _climb_all(
    monomials: NDArray[np.float32], starts: NDArray[np.float64], tables: Polynomial
) -> NDArray[np.float64]:
    peaks, powers = np.zeros_like(starts), np.ones((3, tables.degree))
    for row in range(len(starts)):
        x, y, z = starts[row]
        x, y, z, amplitude = climb(monomials[row], x, y, z, tables, powers)
        peaks[row] = x * amplitude, y * amplitude, z * amplitude
    return peaks


@kernel
def climb(
    monomials: NDArray[np.float32],
    x: float,
    y: float,
    z: float,
    tables: Polynomial,
    powers: NDArray[np.float64],
) -> tuple[float, float, float, float]:
    """The peak uphill of a unit vector, and its amplitude (0 if none is found).

    `powers` is scratch space: ones, of shape (3, degree).
    """
    degree, exponents, source, factor = tables
    for _ in range(30):
        for power in range(1, degree - 1):
            powers[0, power] = powers[0, power - 1] * x
            powers[1, power] = powers[1, power - 1] * y
            powers[2, power] = powers[2, power - 1] * z
        xx = yy = zz = xy = xz = yz = 0.0
        for m in range(len(exponents)):
            term = powers[0, exponents[m, 0]] * powers[1, exponents[m, 1]]
            term *= powers[2, exponents[m, 2]]
            xx += term * (factor[m, 0] * monomials[source[m, 0]])
            yy += term * (factor[m, 1] * monomials[source[m, 1]])
            zz += term * (factor[m, 2] * monomials[source[m, 2]])
            xy += term * (factor[m, 3] * monomials[source[m, 3]])
            xz += term * (factor[m, 4] * monomials[source[m, 4]])
            yz += term * (factor[m, 5] * monomials[source[m, 5]])
        gx = (xx * x + xy * y + xz * z) / (degree - 1)
        gy = (xy * x + yy * y + yz * z) / (degree - 1)
        gz = (xz * x + yz * y + zz * z) / (degree - 1)
        radial = gx * x + gy * y + gz * z
        # Two tangents a and b (Duff et al. 2017), and the slopes and curvatures along them.
        sign = 1.0 if z >= 0 else -1.0
        scale = -1 / (sign + z)
        ax, ay, az = 1 + sign * x * x * scale, sign * x * y * scale, -sign * x
        bx, by, bz = x * y * scale, sign + y * y * scale, -y
        slope_a, slope_b = gx * ax + gy * ay + gz * az, gx * bx + gy * by + gz * bz
        hx = xx * ax + xy * ay + xz * az
        hy = xy * ax + yy * ay + yz * az
        hz = xz * ax + yz * ay + zz * az
        aa, ab = hx * ax + hy * ay + hz * az - radial, hx * bx + hy * by + hz * bz
        bb = xx + yy + zz - radial * (degree + 1) - aa
        determinant = aa * bb - ab * ab
        concave = aa < 0 and determinant > 0
        if concave:
            step_a = (ab * slope_b - bb * slope_a) / determinant
            step_b = (ab * slope_a - aa * slope_b) / determinant
        else:
            step_a, step_b = slope_a, slope_b
        length = np.sqrt(step_a * step_a + step_b * step_b)
        if not concave or length > MAX_TURN:
            if length == 0:
                break
            step_a, step_b = step_a * MAX_TURN / length, step_b * MAX_TURN / length
        norm = 1 / np.sqrt(1 + step_a * step_a + step_b * step_b)
        x = (x + step_a * ax + step_b * bx) * norm
        y = (y + step_a * ay + step_b * by) * norm
        z = (z + step_a * az + step_b * bz) * norm
        if concave and length < LAST_STEP:
            return x, y, z, radial / degree + 0.5 * (step_a * slope_a + step_b * slope_b)
    return x, y, z, 0.0

"""Real, even, orthonormal spherical harmonics, in MRtrix3's order and signs."""

import numpy as np
from dipy.reconst.shm import real_sh_tournier
from numpy.typing import NDArray


def coefficient_count(lmax: int) -> int:
    return (lmax + 1) * (lmax + 2) // 2


def supported_order(count: int) -> int:
    """The highest even order that this many directions, or coefficients, determine."""
    lmax = 0
    while coefficient_count(lmax + 2) <= count:
        lmax += 2
    return lmax


def orders(lmax: int) -> NDArray[np.intp]:
    """The order of each coefficient."""
    even = np.arange(0, lmax + 1, 2)
    return np.repeat(even, 2 * even + 1)


def basis(directions: NDArray[np.float64], lmax: int) -> NDArray[np.float64]:
    """The matrix that takes coefficients to amplitudes along N×3 unit vectors."""
    x, y, z = directions.T
    return real_sh_tournier(lmax, np.arccos(np.clip(z, -1, 1)), np.arctan2(y, x), legacy=False)[0]


def hemisphere(count: int) -> NDArray[np.float64]:
    """Evenly spread axes, on a Fibonacci spiral."""
    z = (np.arange(count) + 0.5) / count
    azimuth = np.pi * (3 - np.sqrt(5)) * np.arange(count)
    radius = np.sqrt(1 - z * z)
    return np.column_stack([radius * np.cos(azimuth), radius * np.sin(azimuth), z])

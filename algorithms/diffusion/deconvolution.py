"""Constrained spherical deconvolution (Tournier et al. 2007), in MRtrix3's scaling."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.diffusion import harmonics
from smallvessel.algorithms.diffusion.gradients import Gradients, count_directions
from smallvessel.algorithms.diffusion.nonnegative_fit import NonNegativeFit
from smallvessel.algorithms.diffusion.response import (
    coil_gain,
    estimate_response,
    single_fibre_voxels,
    tracking_shell,
)
from smallvessel.algorithms.image.volume import Volume

RIDGE_WEIGHT = 2e-4


@dataclass(frozen=True)
class FibreOrientations:
    """SH coefficients in world axes along the fourth axis, and what they were made with."""

    fod: Volume
    response: NDArray[np.float64]
    b: float
    lmax: int


def default_lmax(directions: NDArray[np.float64]) -> int:
    return 6 if count_directions(directions) >= 28 else 4


def fibre_orientations(
    dwi: Volume,
    gradients: Gradients,
    mask: NDArray[np.bool_],
    fa: Volume,
    main_direction: Volume,
    lmax: int | None = None,
    threads: int = 1,
) -> FibreOrientations:
    """Choose a shell, even out its intensity, estimate the response and deconvolve."""
    mask, shell = np.asarray(mask, bool), tracking_shell(gradients)
    directions = gradients.directions[shell.indices]
    lmax = lmax or default_lmax(directions)
    signal = dwi.data[mask][:, shell.indices].astype(np.float32)
    mean = np.zeros(mask.shape, np.float32)
    mean[mask] = signal.mean(axis=1)
    signal /= coil_gain(Volume(mean, dwi.affine), fa, mask)[:, None]
    single = single_fibre_voxels(fa, mask)
    response = estimate_response(signal[single[mask]], directions, main_direction.data[single], lmax)
    fod = np.zeros((*mask.shape, harmonics.coefficient_count(lmax)), np.float32)
    fod[mask] = deconvolve(signal, directions, response, lmax, threads)
    return FibreOrientations(Volume(fod, dwi.affine), response, shell.b, lmax)


def deconvolve(
    signal: NDArray[np.floating],
    directions: NDArray[np.float64],
    response: NDArray[np.float64],
    lmax: int,
    threads: int = 1,
) -> NDArray[np.float32]:
    """The FOD's coefficients for each row of one shell's signal.

    Least squares with a penalty on negative amplitudes, repeated until the set of negative
    directions stays the same. With more coefficients than directions, the penalty settles the rest
    (super-resolution). MRtrix3 then leaves the higher orders out of the signal's model; keeping them
    in makes the connectomes of 12-direction scans more repeatable.
    """
    forward = convolution_matrix(directions, response / response[0], lmax)
    smooth_orders = harmonics.orders(lmax) <= min(4, harmonics.supported_order(count_directions(directions)))
    first_guess = np.linalg.pinv(forward * smooth_orders, rcond=1e-6)
    fit = NonNegativeFit(forward, lmax, RIDGE_WEIGHT * len(directions))
    return fit.solve(signal / response[0], first_guess, threads)


def convolution_matrix(directions: NDArray, response: NDArray, lmax: int) -> NDArray[np.float64]:
    """The matrix that takes an FOD's coefficients to the signal along these directions."""
    order = harmonics.orders(lmax)
    return harmonics.basis(directions, lmax) * response[order // 2] * np.sqrt(4 * np.pi / (2 * order + 1))

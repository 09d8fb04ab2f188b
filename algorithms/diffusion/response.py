"""The signal of a single fibre bundle, and the even intensity that it presumes."""

import itertools

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.special import eval_legendre

from smallvessel.algorithms.diffusion.gradients import Gradients, Shell, count_directions
from smallvessel.algorithms.errors import InputError
from smallvessel.algorithms.image.volume import Volume

SINGLE_FIBRE_ML = 4.0
WHITE_MATTER_FA = 0.25


def tracking_shell(gradients: Gradients) -> Shell:
    """The shell with the most directions, among those with b from 700 up if there are any."""
    counts = [(count_directions(gradients.directions[s.indices]), s) for s in gradients.shells()]
    usable = [(count, shell) for count, shell in counts if count >= 6]
    if not usable:
        raise InputError(
            "no single shell has six directions, which deconvolution needs",
            "Leave out the connectome with --pipelines diffusion.",
        )
    return max(usable, key=lambda pair: (pair[1].b >= 700, pair[0], pair[1].b))[1]


def polynomial_terms(points: NDArray[np.floating], degree: int) -> NDArray[np.float64]:
    """Every product of the three coordinates up to a total degree, as columns."""
    x, y, z = (np.vander(column, degree + 1, increasing=True) for column in points.T)
    powers = [p for p in itertools.product(range(degree + 1), repeat=3) if sum(p) <= degree]
    return np.column_stack([x[:, i] * y[:, j] * z[:, k] for i, j, k in powers])


def without_rim(mask: NDArray[np.bool_], like: Volume) -> NDArray[np.bool_]:
    """The mask without its rim, where noise and motion fake a high FA."""
    deep = ndimage.binary_erosion(mask, iterations=max(1, round(6 / min(like.spacing))))
    return deep if deep.any() else mask


def coil_gain(mean_dwi: Volume, fa: Volume, mask: NDArray[np.bool_]) -> NDArray[np.float64]:
    """The smooth gain at each voxel of the mask, from a robust cubic fit to white matter.

    Without it, the amplitude at which tracking stops would depend on the distance to the coil.
    """
    points = np.argwhere(mask)
    terms = polynomial_terms((points - points.mean(axis=0)) / (np.ptp(points, axis=0) + 1), 3)
    white = (without_rim(mask, fa) & (fa.data > WHITE_MATTER_FA) & (mean_dwi.data > 0))[mask]
    if white.sum() < 50 * terms.shape[1]:
        return np.ones(len(points))
    design, logs = terms[white], np.log(mean_dwi.data[mask][white])
    weights = np.ones(len(logs))
    for _ in range(4):
        weighted = design.T * weights
        solution = np.linalg.lstsq(weighted @ design, weighted @ logs, rcond=None)[0]
        residual = logs - design @ solution
        weights = 1 / (1 + (residual / (3 * np.median(np.abs(residual)) + 1e-9)) ** 2)
    inside = design @ solution
    return np.exp(np.clip(terms @ solution, inside.min(), inside.max()) - np.median(inside))


def single_fibre_voxels(
    fa: Volume, mask: NDArray[np.bool_], lesions: NDArray[np.bool_] | None = None
) -> NDArray[np.bool_]:
    """The 4 ml of highest FA. Smoothing first prefers thick tracts to lone noisy voxels."""
    usable = without_rim(mask, fa)
    if lesions is not None and (usable & ~lesions).any():
        usable = usable & ~lesions
    score = np.where(usable, ndimage.gaussian_filter(fa.data, 0.7), -1)
    count = min(round(SINGLE_FIBRE_ML / fa.voxel_ml), int((score >= 0).sum()))
    return score >= np.partition(score.ravel(), -count)[-count]


def estimate_response(
    signal: NDArray[np.floating],
    directions: NDArray[np.float64],
    fibres: NDArray[np.floating],
    lmax: int,
) -> NDArray[np.float64]:
    """Zonal coefficients of orders 0, 2, ..., `lmax`, as in an MRtrix3 response file.

    `signal` has a row for each single-fibre voxel, whose axis is that row of `fibres`.
    """
    cosines = (fibres @ directions.T).reshape(-1, 1)
    even = np.arange(0, lmax + 1, 2)
    design = np.sqrt((2 * even + 1) / (4 * np.pi)) * eval_legendre(even, cosines)
    return np.linalg.lstsq(design, signal.ravel(), rcond=None)[0]

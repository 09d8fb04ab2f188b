"""The noise in a scan's RISH features, from the residual of the fit.

At b = 1000 most of order 4 is noise. Its plain ratio would shrink a noisier site's crossings, and its FA.
Noise also lifts the mean signal above the geometric mean, from which a tensor fit takes MD. The plain ratio
of order 0 would therefore leave a noisier site's MD too high.
"""

import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.diffusion import harmonics
from smallvessel.algorithms.diffusion.gradients import Gradients
from smallvessel.algorithms.harmonization.rish import HIGHEST_ORDER, attenuation
from smallvessel.algorithms.image.volume import Volume

_FEWEST_SPARE_DIRECTIONS = 4


def projections(gradients: Gradients, order: int, of_order: int) -> tuple[NDArray, NDArray] | None:
    """Matrices from `S/S0` to the coefficients of one order, and to residuals with as much noise energy.

    None if the fit up to `order` leaves too few directions spare.
    """
    basis = harmonics.basis(gradients.directions[~gradients.is_b0], order)
    spare = np.linalg.svd(basis)[0][:, basis.shape[1] :]
    if spare.shape[1] < _FEWEST_SPARE_DIRECTIONS or of_order > order:
        return None
    fit = np.linalg.pinv(basis)[harmonics.orders(order) == of_order].T
    return fit.astype(np.float32), (spare * np.sqrt((fit**2).sum() / spare.shape[1])).astype(np.float32)


def noise_energy(dwi: Volume, gradients: Gradients, mask: NDArray[np.bool_], order: int) -> Volume | None:
    """Estimates of the noise's part in orders 0 and 4, along a fourth axis; None if there are none to be had.

    That of order 0 is its excess over the geometric mean's feature: 4π times the variance of `S/S0`.
    """
    if (found := projections(gradients, order, HIGHEST_ORDER)) is None:
        return None
    in_order_4 = ((attenuation(dwi.data[mask], gradients) @ found[1]) ** 2).sum(axis=1)
    energy = np.zeros((*mask.shape, 2), np.float32)
    energy[mask] = np.outer(in_order_4, (4 * np.pi / (found[1] ** 2).sum(), 1))
    return dwi.with_data(energy)


def replace_noise(features: Volume, found: Volume, wanted: NDArray) -> Volume:
    """The features with their `noise_energy` exchanged for the `wanted` levels. Order 4 may turn negative."""
    energy = features.data.copy()
    energy[..., ::2] += (wanted - found.data) * (energy[..., :1] > 0)
    np.maximum(energy[..., 0], 0, out=energy[..., 0])
    return features.with_data(energy)

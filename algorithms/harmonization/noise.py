"""The noise in a scan's RISH features, from the residual of the fit.

At b = 1000 most of order 4 is noise. Its plain ratio would shrink a noisier site's crossings, and its FA.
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
    """An unbiased estimate of the noise's part in order 4's feature; None if there is none to be had."""
    if (found := projections(gradients, order, HIGHEST_ORDER)) is None:
        return None
    energy = np.zeros(mask.shape, np.float32)
    energy[mask] = ((attenuation(dwi.data[mask], gradients) @ found[1]) ** 2).sum(axis=1)
    return dwi.with_data(energy)

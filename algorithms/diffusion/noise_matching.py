"""Giving a person's visits the same noise in MD.

Noise widens PSMD, and it differs between visits with the head's place in the coil and with motion.
"""

from itertools import combinations

import numpy as np
from numpy.typing import NDArray
from scipy import special

from smallvessel.algorithms.diffusion.gradients import Gradients
from smallvessel.algorithms.diffusion.tensor import design_matrix, tensor_volumes

_FEWEST_SPARE_VOLUMES = 3
_MAD_TO_SD = 1.4826
_STEPS = 16


def md_variance(signal: NDArray, gradients: Gradients) -> float | None:
    """The typical variance, in (mm²/s)², that the tensor's residuals imply for MD. Rows are voxels.

    None if the fit leaves too few volumes spare.
    """
    used = tensor_volumes(gradients)
    design, signal = design_matrix(gradients.subset(used)), signal[:, used].astype(float)
    signal, spare = signal[(signal > 0).all(axis=1)], len(design) - design.shape[1]
    if spare < _FEWEST_SPARE_VOLUMES or not len(signal):
        return None
    solve = np.linalg.pinv(design)
    fitted = np.exp(np.log(signal) @ (design @ solve).T)
    noise = np.square(signal - fitted).sum(axis=1) / spare
    return 1e-6 * float(np.median(noise * np.square(solve[:3].mean(axis=0) / fitted).sum(axis=1)))


def lacking_noise(md: NDArray, variances: list[float | None]) -> NDArray:
    """The variance that each visit, a row of `md`, lacks of the visits' mean noise. Below 0 it has more.

    Residuals tell which visit is noisier, but not by how much: denoising lowers them, and they miss the
    pulsation in a b0. So the noise's size comes from the visits' differences, of which it is the most.
    """
    if len(md) < 2 or not md.size or not all(variances):
        return np.zeros(len(md))
    implied, factors = np.array(variances), []
    for first, second in combinations(range(len(md)), 2):
        # True change has one direction, and widens only that side.
        spread = _MAD_TO_SD * np.diff(np.percentile(md[first] - md[second], [25, 50, 75])).min()
        factors.append(spread**2 / (implied[first] + implied[second]))
    return min(factors) * (implied.mean() - implied)


def peak_width(md: NDArray, more_variance: float) -> float:
    """From the 5th to the 95th percentile, as it would be with more Gaussian noise, or less.

    Less noise narrows it by the factor by which as much more widens it. Nothing here is random.
    """
    offsets = special.ndtri((np.arange(_STEPS) + 0.5) / _STEPS)
    noisier = md[:, None] + np.sqrt(abs(more_variance)) * offsets / offsets.std()
    plain, wider = (float(np.ptp(np.percentile(values, [5, 95]))) for values in (md, noisier))
    return wider if more_variance > 0 else plain * (plain / wider if more_variance else 1)

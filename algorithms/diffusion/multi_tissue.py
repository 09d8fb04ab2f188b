"""Multi-shell, multi-tissue spherical deconvolution (Jeurissen et al. 2014), in MRtrix3's scaling."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.diffusion import harmonics
from smallvessel.algorithms.diffusion.deconvolution import RIDGE_WEIGHT, convolution_matrix
from smallvessel.algorithms.diffusion.fod_peaks import main_peaks
from smallvessel.algorithms.diffusion.gradients import Gradients, count_directions
from smallvessel.algorithms.diffusion.nonnegative_fit import NonNegativeFit
from smallvessel.algorithms.diffusion.response import coil_gain, single_fibre_voxels, tracking_shell
from smallvessel.algorithms.diffusion.tissue_responses import Responses, estimate_responses
from smallvessel.algorithms.image.volume import Volume

# Grey matter is told from white by the FOD's being nowhere negative, so there the limit must be nearly hard.
# With two tissues a softer one keeps more edges, and rescans agree better.
STIFFNESS = {2: 5.0, 3: 30.0}
ANGULAR_FROM_B = 700.0


@dataclass(frozen=True, eq=False)
class TissueOrientations:
    fod: Volume
    """White matter's SH coefficients, in world axes."""
    grey: Volume | None
    fluid: Volume
    """The shares of each voxel's volume; there is none of grey matter from one shell."""
    responses: Responses
    lmax: int
    sharp_amplitude: float
    """The peak amplitude that nine in ten single-fibre voxels reach."""


def tissue_orientations(
    dwi: Volume,
    gradients: Gradients,
    mask: NDArray[np.bool_],
    fa: Volume,
    main_direction: Volume,
    lmax: int | None = None,
    threads: int = 1,
    *,
    lesions: NDArray[np.bool_] | None = None,
    deep_white: NDArray[np.bool_] | None = None,
) -> TissueOrientations:
    """Even out the intensity, estimate each tissue's response, and deconvolve every shell.

    One shell gives white matter and CSF, and several grey matter too. See `estimate_responses` for the masks.
    """
    mask = np.asarray(mask, bool)
    lesions, deep_white = (np.zeros_like(mask) if m is None else m > 0 for m in (lesions, deep_white))
    lmax = lmax or _default_lmax(gradients)
    signal = np.nan_to_num(dwi.data[mask].astype(np.float32), copy=False, posinf=0, neginf=0)

    def as_map(values: NDArray) -> Volume:
        full = np.zeros(mask.shape + values.shape[1:], np.float32)
        full[mask] = values
        return Volume(full, dwi.affine)

    mean = as_map(signal[:, tracking_shell(gradients).indices].mean(axis=1) * ~lesions[mask])
    signal /= coil_gain(mean, fa, mask)[:, None]
    responses = estimate_responses(signal, gradients, mask, fa, main_direction, lmax, lesions, deep_white)
    solutions = deconvolve_tissues(signal, gradients, responses, lmax, threads)
    fod, isotropic = np.split(solutions, [harmonics.coefficient_count(lmax)], axis=1)
    volumes = np.column_stack([fod[:, 0], isotropic]).clip(0)
    peaks = main_peaks(fod[single_fibre_voxels(fa, mask, lesions)[mask]])
    sharp = float(np.percentile(np.linalg.norm(peaks, axis=1), 10))
    shares = volumes / (volumes.sum(axis=1, keepdims=True) + 1e-9)
    grey = None if responses.grey is None else as_map(shares[:, 1])
    return TissueOrientations(as_map(fod), grey, as_map(shares[:, -1]), responses, lmax, sharp)


def _default_lmax(gradients: Gradients) -> int:
    """As for a single tissue, and 8 where several shells hold 45 directions."""
    angular = gradients.bvals >= min(ANGULAR_FROM_B, gradients.bvals.max() / 2)
    count = count_directions(gradients.directions[angular])
    return 8 if count >= 45 and len(gradients.subset(angular).shells()) > 1 else 6 if count >= 28 else 4


def deconvolve_tissues(
    signal: NDArray[np.floating], gradients: Gradients, responses: Responses, lmax: int, threads: int = 1
) -> NDArray[np.float32]:
    """For each row of `signal`: white matter's FOD, then grey matter if it has a response, and CSF."""
    size, weighted = harmonics.coefficient_count(lmax), ~gradients.is_b0
    isotropic = np.column_stack([row for row in (responses.grey, responses.fluid) if row is not None])
    forward = np.zeros((len(gradients), size + isotropic.shape[1]))
    for shell, white, others in zip(responses.shells, responses.white, isotropic, strict=True):
        forward[shell.indices, :size] = convolution_matrix(gradients.directions[shell.indices], white, lmax)
        forward[shell.indices, size:] = others
    scale = np.sqrt(np.mean(forward[weighted, 0] ** 2))
    forward /= scale
    orders = np.pad(harmonics.orders(lmax), (0, isotropic.shape[1]))
    determined = harmonics.supported_order(count_directions(gradients.directions[weighted]))
    first_guess = np.linalg.pinv(forward * (orders <= min(4, determined)), rcond=1e-3)
    fit = NonNegativeFit(forward, lmax, RIDGE_WEIGHT * weighted.sum(), STIFFNESS[responses.tissue_count])
    return fit.solve(signal / np.float32(scale), first_guess, threads)

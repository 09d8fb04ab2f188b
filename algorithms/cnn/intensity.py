"""Bringing any FLAIR to the networks' scale, on which no signal is 0 and normal white matter is 1."""

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

from smallvessel.algorithms.cnn.regions import Region
from smallvessel.algorithms.cnn.spikes import remove_spikes
from smallvessel.algorithms.errors import InputError
from smallvessel.algorithms.image.signal import remove_offset
from smallvessel.algorithms.image.volume import Volume, bounding_box

_BIAS_DEGREE = 3  # too stiff to follow a lesion, however large
_BIAS_SAMPLES = 30_000
_BIAS_TISSUES = {Region.WHITE_MATTER: 1.0, Region.CORTEX: 0.4, Region.CEREBELLUM: 0.3}
_FEWEST_VOXELS = 200


def clean_signal(flair: Volume) -> NDArray[np.float32]:
    """The scan without stripes, and without the offset that z-scoring or rescaling leaves."""
    data = np.nan_to_num(flair.data.astype(np.float32), copy=False, posinf=0, neginf=0)
    if data.ndim != 3 or data.min() == data.max():
        raise InputError("the FLAIR is blank, or is not one 3D volume", "Check the scan's conversion")
    return remove_offset(remove_spikes(data, flair.spacing)[0])


def guess_tissue_level(image: NDArray[np.float32]) -> float:
    """The commonest bright intensity of a head, which is near that of its brain."""
    sample = image[::2, ::2, ::2]
    if not (sample := sample[sample > 0]).size:
        return 1.0
    sample = np.minimum(sample, np.percentile(sample, 99))
    return float(np.median(sample[sample >= 0.7 * sample.mean()]))


def relative_to_white_matter(image: NDArray[np.float32], regions: NDArray) -> NDArray[np.float32]:
    """Divide by a smooth surface through the normal white matter: bias correction and scaling in one.

    Lesions are left out of the fit, by stage one's guess and by robust weights. Cortex and
    cerebellum steady its edges, each with a level of its own.
    """
    white = (regions == Region.WHITE_MATTER) & (image > 0)
    if np.count_nonzero(white) < _FEWEST_VOXELS:
        raise InputError("no white matter was found in the FLAIR", "Check that it is a FLAIR of the brain")
    box = bounding_box(regions > 0)
    bases = [
        legendre.legvander(
            np.clip(np.interp(np.arange(n), (b.start, b.stop), (-1, 1)), -0.85, 0.85), _BIAS_DEGREE
        )
        for n, b in zip(image.shape, box, strict=True)
    ]
    degrees = np.indices((_BIAS_DEGREE + 1,) * 3).sum(0)
    terms = np.nonzero((degrees > 0) & (degrees <= _BIAS_DEGREE))

    index = np.flatnonzero(np.isin(regions, list(_BIAS_TISSUES)) & (image > 0))
    points = np.unravel_index(index[:: 1 + len(index) // _BIAS_SAMPLES], image.shape)
    surface = np.prod([basis[p][:, t] for basis, p, t in zip(bases, points, terms, strict=True)], 0)
    levels = regions[points][:, None] == list(_BIAS_TISSUES)
    trust = levels @ list(_BIAS_TISSUES.values())
    fitted = _robust_fit(np.hstack([surface, levels]), np.log(image[points]), trust, surface.shape[1])

    coefficients = np.zeros(degrees.shape)
    coefficients[terms] = fitted[: surface.shape[1]]
    operands = (part.astype(np.float32) for part in (coefficients, *bases))
    flat = image / np.exp(np.einsum("abc,ia,jb,kc->ijk", *operands, optimize=True))
    return flat / np.median(flat[white])


def _robust_fit(design: NDArray, values: NDArray, trust: NDArray, penalised: int) -> NDArray:
    """Least squares with Tukey's weights. A light ridge holds what a thin slab cannot determine."""
    ridge = np.diag(np.where(np.arange(design.shape[1]) < penalised, 2e-3 * trust.sum(), 1e-6))
    weights = trust
    for _ in range(6):
        weighted = design.T * weights
        fitted = np.linalg.solve(weighted @ design + ridge, weighted @ values)
        residual = values - design @ fitted
        cutoff = 4 * 1.48 * np.median(np.abs(residual)) + 1e-6
        weights = trust * np.maximum(1 - (residual / cutoff) ** 2, 0) ** 2
    return fitted

"""WMH by mixture model, from bias-corrected scans and the subject's anatomy."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.anatomy.labels import Tissue
from smallvessel.algorithms.image.resample import resample, smooth
from smallvessel.algorithms.image.volume import Volume, bounding_box
from smallvessel.algorithms.wmh.bamos import MixtureFit, fit_bamos
from smallvessel.algorithms.wmh.false_positives import plausible_voxels, select_lesions
from smallvessel.algorithms.wmh.mixture import WHITE
from smallvessel.algorithms.wmh.settings import MixtureSettings

THRESHOLD = 0.5
_OWN_SHARE = 0.7  # of the tissue priors; the rest is the template's
_T1W_COVERAGE = 0.98


@dataclass(frozen=True, eq=False)
class MixtureSegmentation:
    mask: NDArray
    probability: NDArray  # 0 in the false positives that were removed
    fit: MixtureFit  # within the brain's bounding box
    used_t1w: bool


def segment_with_mixture(
    flair: Volume,
    t1w: Volume | None,
    tissues: NDArray,
    structures: NDArray,
    template_priors: NDArray,
    settings: MixtureSettings,
    threshold: float = THRESHOLD,
    seed: int = 0,
    excluded: NDArray | None = None,
) -> MixtureSegmentation:
    """The arrays are on the FLAIR's grid. A T1w that misses part of the brain is left out."""
    box = bounding_box(tissues, 1)
    scan, tissues, structures = flair.cropped(box), tissues[box], structures[box]
    mask = (tissues > 0) & (scan.data > 0)
    if excluded is not None:
        mask &= ~excluded[box]
    others = []
    if t1w is not None:
        # As blurred as the FLAIR, or the two would disagree at every edge.
        blur = np.sqrt(np.maximum(scan.spacing**2 - t1w.spacing**2, 0)) / 3.46
        matched = resample(smooth(t1w, blur), scan.grid).data
        if np.mean(matched[mask & (tissues > Tissue.CSF)] > 0) > _T1W_COVERAGE:
            others, mask = [matched], mask & (matched > 0)
    priors = _tissue_priors(scan.with_data(tissues), template_priors[box])
    fit = fit_bamos(scan, others, mask, priors, settings, seed)
    white_prior = template_priors[box][..., WHITE]
    plausible, white = plausible_voxels(scan.with_data(fit.flair), tissues, structures, white_prior)
    lesions = select_lesions(fit.probability * plausible, white, scan.voxel_ml, threshold)
    full_mask, probability = np.zeros(flair.shape, bool), np.zeros(flair.shape, np.float32)
    full_mask[box] = lesions
    probability[box] = fit.probability * (lesions | (plausible & (fit.probability < threshold)))
    return MixtureSegmentation(full_mask, probability, fit, bool(others))


def _tissue_priors(tissues: Volume, template_priors: NDArray) -> NDArray:
    """CSF, grey, white and non-brain. The last is likely at the rim, where dura and marrow lie."""
    own = np.stack([tissues.data == label for label in (*Tissue, 0)], -1)
    priors = _OWN_SHARE * smooth(tissues.with_data(own), 1.0).data
    priors[..., :3] += (1 - _OWN_SHARE) * template_priors
    return priors

"""Between two raters' outlines. Those of vascular disease count caps, bands and soft edges; those of MS do not."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, logit

OUTPUTS = 3  # the probability of lesion for vascular disease, that for focal disease, and the evidence
_SUREST = 1e-6


def vascular_share(outputs: NDArray) -> float:
    """How far the scan's lesions, taken together, look vascular: from 0 to 1."""
    vascular, focal, evidence = outputs
    weights = vascular + focal
    return float(expit(np.sum(weights * evidence, dtype=float) / (weights.sum(dtype=float) + 1e-6)))


def between(outputs: NDArray, share: float) -> NDArray[np.float32]:
    """The probability of lesion, `share` of the way in log odds from the focal rater to the vascular one."""
    vascular, focal = logit(outputs[:2].clip(_SUREST, 1 - _SUREST))
    return expit(share * vascular + (1 - share) * focal)

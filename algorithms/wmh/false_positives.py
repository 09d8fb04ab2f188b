"""From the mixture's lesion probability to a mask, dropping what anatomy explains."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from smallvessel.algorithms.anatomy.labels import VENTRICLES, Structure, Tissue
from smallvessel.algorithms.image.morphology import FULLY_CONNECTED, close, dilate
from smallvessel.algorithms.image.resample import smooth
from smallvessel.algorithms.image.volume import Volume, bounding_box

_SECOND_THRESHOLD = 0.6  # times the first: the paper's 0.3 and 0.5
_SMALL_MM3 = 50.0  # the largest lesion that the second threshold may add
_SMALLEST_MM3 = 5.0
# Times normal white matter. The mixture also finds the diffuse, "dirty" white matter that raters leave out.
_FAINTEST = 1.28
_CORTEX_MARGIN = 1.5  # times the cortex's own excess, asked on top of that where cortex may lie
_LEAST_WHITE = 0.3  # the mean white-matter prior of a lesion
_SEPTUM_MM = 4.0
_RIM_MM = 1.5


def plausible_voxels(
    flair: Volume, tissues: NDArray, structures: NDArray, white_prior: NDArray
) -> tuple[NDArray[np.bool_], NDArray]:
    """Where WMH may be, and how surely each voxel is white matter. `flair` is relative to white matter.

    Out go the ventricles with their plexus, the septum between them, grey matter, and whatever is too faint
    to be told from the cortical sheet.
    """
    enclosed = np.isin(structures, VENTRICLES)
    box = bounding_box(enclosed, 1)
    enclosed[box] |= close(structures[box] == Structure.LATERAL_VENTRICLES, _SEPTUM_MM, flair.spacing)
    # The template is least sure beside the ventricles, where caps and bands lie.
    white = np.maximum(white_prior, dilate(enclosed, _RIM_MM, flair.spacing))
    brightness = smooth(flair, 0.5).data
    cortex = brightness[(tissues == Tissue.GREY_MATTER) & (structures == 0)]
    excess = max(float(np.median(cortex)) - 1, 0) if cortex.size else 0
    bright = brightness >= _FAINTEST + _CORTEX_MARGIN * excess * (1 - white)
    return bright & (tissues == Tissue.WHITE_MATTER) & ~enclosed, white


def select_lesions(
    probability: NDArray, white: NDArray, voxel_ml: float, threshold: float
) -> NDArray[np.bool_]:
    """Components above the threshold, and small ones above a lower one, which partial volume dims."""
    lesions = np.zeros(probability.shape, bool)
    for level, largest in ((threshold, np.inf), (_SECOND_THRESHOLD * threshold, _SMALL_MM3)):
        candidates = probability > level
        labels, count = ndimage.label(candidates, FULLY_CONNECTED)
        voxels = np.bincount(labels[candidates], minlength=count + 1)
        in_white = np.bincount(labels[candidates], white[candidates], count + 1) >= _LEAST_WHITE * voxels
        mm3 = voxels * voxel_ml * 1000
        lesions |= (in_white & (mm3 >= _SMALLEST_MM3) & (mm3 <= largest))[labels]
    return lesions

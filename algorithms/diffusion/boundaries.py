"""Where streamlines may go and end: from the deconvolution's tissues, the WMH and the template's priors."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.diffusion.multi_tissue import TissueOrientations
from smallvessel.algorithms.image.morphology import dilate

FLUID_FROM_SHARE = 0.5
# A WMH holds water too. But CSF stays CSF where a mask that is a little out of place laps over it.
FLUID_IN_WMH_FROM_SHARE = 0.75
WMH_GAIN = 4.0
GREY_FROM_PRIOR, GREY_MARGIN_MM = 0.3, 2.0


@dataclass(frozen=True, eq=False)
class Boundaries:
    """What the tissues allow a streamline, on the FOD's grid."""

    passable: NDArray[np.bool_]
    may_end: NDArray[np.bool_]
    """A streamline that stops elsewhere is dropped."""
    gain: NDArray[np.floating]
    """What the FOD is multiplied by, before its peaks are compared with the cutoff and `sharp_amplitude`."""
    sharp_amplitude: float
    """A weaker peak stands for fibres that fan out, and streamlines scatter about it."""


def tissue_boundaries(
    tissues: TissueOrientations, grey_prior: NDArray, infratentorial: NDArray[np.bool_], wmh_share: NDArray
) -> Boundaries:
    """Streamlines stay out of CSF, end in grey matter or below the cerebrum, and pass through WMH.

    The prior only says where an end is plausible: it is the scan's own FOD that stops a streamline, so a
    bundle runs on where the template expects cortex.
    """
    in_wmh = wmh_share >= 0.5
    passable = tissues.fluid.data < np.where(in_wmh, FLUID_IN_WMH_FROM_SHARE, FLUID_FROM_SHARE)
    spacing = tissues.fod.spacing
    near_grey = dilate(grey_prior > GREY_FROM_PRIOR, max(GREY_MARGIN_MM, spacing.max()), spacing)
    gain = 1 + (WMH_GAIN - 1) * wmh_share
    if tissues.grey is None:  # then the FOD holds grey matter's signal too
        gain = gain / (1 + grey_prior)
    else:  # "grey matter" where there can be none is damaged white matter, outlined or not
        misplaced = tissues.grey.data * (1 - grey_prior / GREY_FROM_PRIOR).clip(0)
        gain = np.maximum(gain, 1 / np.maximum(1 - misplaced, 1 / WMH_GAIN))
    return Boundaries(passable, near_grey | infratentorial, gain, tissues.sharp_amplitude)

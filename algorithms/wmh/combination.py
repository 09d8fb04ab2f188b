"""Two opinions on one scan: the network's and the mixture model's."""

import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.overlap import dice

MIXTURE_SHARE = 0.1
_MOST_DISAGREEMENT = 0.6
_SMALL_LOAD_ML = 5.0  # below it, a few voxels swing the Dice of any two methods


def combine(network: NDArray, network_threshold: float, mixture: NDArray) -> NDArray:
    """The weighted mean of two lesion probabilities, with the network's own threshold moved to 0.5."""
    centred = np.interp(network, (0, network_threshold, 1), (0, 0.5, 1)).astype(np.float32)
    return (1 - MIXTURE_SHARE) * centred + MIXTURE_SHARE * mixture


def disagreement(network: NDArray, mixture: NDArray, voxel_ml: float) -> tuple[float, dict[str, str]]:
    """One minus the Dice of two masks, and a flag if that is too much for their size."""
    value = 1 - dice(network, mixture)
    volumes = [np.count_nonzero(mask) * voxel_ml for mask in (network, mixture)]
    if value > _MOST_DISAGREEMENT and max(volumes) > _SMALL_LOAD_ML:
        reason = "The network finds {:.1f} ml of WMH and the mixture model {:.1f} ml, with a Dice of {:.2f}."
        return value, {"wmh_methods_disagree": reason.format(*volumes, 1 - value)}
    return value, {}

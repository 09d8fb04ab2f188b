"""What the measurement of change takes from one visit's results."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.image.volume import Volume
from smallvessel.algorithms.image.warp import Warp


@dataclass(frozen=True, eq=False)
class Visit:
    """The arrays lie on the grid of `flair`, which is bias-corrected, with typical tissue at 1."""

    flair: Volume
    wmh: NDArray[np.bool_]
    tissues: NDArray
    structures: NDArray
    lobes: NDArray
    to_template: Warp
    probability: NDArray | None = None  # a user's mask has none
    excluded: NDArray[np.bool_] | None = None  # lesions of another kind

    @cached_property
    def evidence(self) -> NDArray[np.float32]:
        """The probability of WMH, held to 0.5 or more in the mask and to less outside it."""
        if self.probability is None:
            return self.wmh.astype(np.float32)
        return np.where(self.wmh, np.maximum(self.probability, 0.5), np.minimum(self.probability, 0.49))

"""An atlas of white matter tracts, which overlap."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.image.resample import sample
from smallvessel.algorithms.image.volume import Volume

_BITS = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1)


@dataclass(frozen=True, eq=False)
class Tracts:
    names: tuple[str, ...]
    packed: Volume  # in template space; its fourth axis holds a bit for each tract, as `np.packbits` has them

    def membership(self, points: NDArray) -> NDArray[np.bool_]:
        """Which tracts hold each of the template's points, with shape (..., tracts)."""
        return np.unpackbits(sample(self.packed, points, 0), axis=-1, count=len(self.names)).view(bool)

    def counts(self, points: NDArray) -> NDArray:
        """How many of the template's points, of shape (n, 3), each tract holds."""
        tallies = [np.bincount(byte, minlength=256) @ _BITS for byte in sample(self.packed, points, 0).T]
        return np.concatenate(tallies)[: len(self.names)]

"""How much a lesion looks like the normal rim of the lateral ventricles.

That rim, with its caps, is as bright as a lesion. It differs in that it reaches only a few mm from the wall,
and it is likelier in a brain that has little disease.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.cnn.regions import Region
from smallvessel.algorithms.cnn.sampling import Lattice
from smallvessel.algorithms.cnn.tidying import NEGLIGIBLE
from smallvessel.algorithms.image.morphology import distances_at
from smallvessel.algorithms.image.resample import smooth
from smallvessel.algorithms.image.volume import Volume, bounding_box

_FARTHEST_MM = 10.0


@dataclass(frozen=True)
class Rim:
    """What passes for the rim. docs/validation.md says how these were chosen."""

    reach_mm: float = 7.0  # lesions that lie this far from the wall, on average, are unlike it
    scale_mm: float = 8.0  # the SD of that average's weights
    half_load_ml: float = 40.0  # the load at which the likeness is halved

    def likeness(self, probability: Volume, regions: NDArray) -> NDArray[np.float32]:
        """By how many mm the lesions around each voxel fall short of the reach; less at high loads.

        The axes are canonical. Distances are as a rater sees them: within thick slices, or else axial ones.
        """
        spacing, likeness = probability.spacing, np.zeros(probability.shape, np.float32)
        across = np.arange(3) == Lattice.of(probability.shape, spacing).planes[0]
        suspect, ventricles = probability.data > NEGLIGIBLE, regions == Region.LATERAL_VENTRICLE
        box = bounding_box(suspect | ventricles, 1)
        suspect = suspect[box]
        distances = distances_at(suspect, ventricles[box], np.where(across, _FARTHEST_MM, spacing))
        weights, weighted = probability.data[box] * suspect, np.zeros(suspect.shape, np.float32)
        weighted[suspect] = weights[suspect] * np.minimum(distances, _FARTHEST_MM)
        sums, total = (
            smooth(Volume(data, probability.affine), self.scale_mm * ~across).data[suspect]
            for data in (weighted, weights)
        )
        load = weights.sum(dtype=float) * probability.voxel_ml / self.half_load_ml
        likeness[box][suspect] = np.maximum(self.reach_mm - sums / total, 0) / (1 + load**2)
        return likeness

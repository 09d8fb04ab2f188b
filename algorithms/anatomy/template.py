"""The template, and how it would look in each kind of scan."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from smallvessel.algorithms.anatomy.labels import Structure
from smallvessel.algorithms.image.volume import Volume

Contrast = Literal["T1w", "FLAIR"]
_FLAIR_BRIGHTNESS = np.array([0.15, 1.07, 0.93], np.float32)  # of CSF, grey and white matter


@dataclass(frozen=True, eq=False)
class Template:
    """All on one grid."""

    t1w: Volume
    tissues: Volume  # the probabilities of CSF, grey and white matter, on a fourth axis
    brain: Volume
    icv: Volume
    structures: Volume
    lobes: Volume

    def image(self, contrast: Contrast, skull: bool) -> Volume:
        """Typical tissue is 1. A FLAIR is painted from the tissues, and borrows the T1w's scalp."""
        inside = self.icv.data > 0
        head = self.t1w.data / np.median(self.t1w.data[self.brain.data > 0])
        brain = head if contrast == "T1w" else self.tissues.data @ _FLAIR_BRIGHTNESS
        return self.t1w.with_data(np.where(inside, brain, head * skull).astype(np.float32))

    @property
    def lateral_ventricles(self) -> Volume:
        return self.structures.with_data(self.structures.data == Structure.LATERAL_VENTRICLES)

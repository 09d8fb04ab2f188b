"""Settings of the WMH segmentation."""

from dataclasses import dataclass, field
from pathlib import Path

METHODS = ("gmm", "cnn", "combined")
INFARCT_POLICIES = ("keep", "exclude")
RIM_POLICIES = ("doubt", "keep")


@dataclass(frozen=True)
class MixtureSettings:
    kappa: float = 3.0  # the Mahalanobis distance at which a voxel is as likely atypical as typical
    sample_size: int = 40_000  # voxels that the mixture is fitted on
    max_gaussians: int = 3  # in one tissue of one level
    bias_degree: int = 3


@dataclass(frozen=True)
class WmhSettings:
    method: str = "combined"
    threshold: float | None = None  # on the lesion probability; None takes the method's own
    model: Path | None = None  # None takes the shipped network
    mixture: MixtureSettings = field(default_factory=MixtureSettings)
    strictness: float = 0.0  # is taken off the network's log odds of lesion
    min_size_mm3: float = 0.0  # smaller lesions are dropped
    infarcts: str = "keep"  # what becomes of the candidates
    rim: str = "doubt"  # what becomes of lesions that hug the ventricles

"""Every setting of the participant level."""

from dataclasses import dataclass

from smallvessel.algorithms.anatomy.settings import AnatomySettings
from smallvessel.algorithms.diffusion.settings import DiffusionSettings
from smallvessel.algorithms.wmh.settings import WmhSettings

PIPELINES = ("wmh", "diffusion", "connectome")


@dataclass(frozen=True)
class ParticipantSettings:
    pipelines: tuple[str, ...]
    anatomy: AnatomySettings
    wmh: WmhSettings
    diffusion: DiffusionSettings
    seed: int = 0

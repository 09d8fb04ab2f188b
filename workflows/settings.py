"""Every setting of the participant level."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from smallvessel.algorithms.anatomy.settings import AnatomySettings
from smallvessel.algorithms.diffusion.settings import DiffusionSettings
from smallvessel.algorithms.wmh.settings import WmhSettings


@dataclass(frozen=True)
class ParticipantSettings:
    pipelines: tuple[str, ...]  # as chosen, with those that they require
    own: Mapping[str, Any]  # a frozen dataclass for each pipeline that has options
    seed: int = 0

    @property
    def anatomy(self) -> AnatomySettings:
        return self.own["anatomy"]

    @property
    def wmh(self) -> WmhSettings:
        return self.own["wmh"]

    @property
    def diffusion(self) -> DiffusionSettings:
        return self.own["diffusion"]

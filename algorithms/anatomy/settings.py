"""Settings of the anatomy."""

from dataclasses import dataclass
from pathlib import Path

BRAIN_EXTRACTIONS = ("cnn", "template")


@dataclass(frozen=True)
class RegistrationSettings:
    levels: tuple[tuple[float, int], ...] = ((6.0, 40), (4.0, 40), (3.0, 25), (2.0, 20))  # mm, steps
    field_mm: float = 2.0  # the voxel size of the saved warps


@dataclass(frozen=True)
class AnatomySettings:
    brain_extraction: str = "cnn"  # of a FLAIR; a T1w alone always takes the template's
    registration: RegistrationSettings = RegistrationSettings()
    exclude_infarcts: bool = False  # add the network's candidates to the lesion masks
    infarct_model: Path | None = None  # that network's model; None takes the shipped one


SLOPPY_REGISTRATION = RegistrationSettings(((6.0, 30), (4.0, 15)), 4.0)

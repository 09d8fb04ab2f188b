"""What steers the training of a RISH model."""

from dataclasses import dataclass

SLOPPY_ROUNDS, SLOPPY_ITERATIONS = 2, (10, 3)


@dataclass(frozen=True)
class TemplateSettings:
    """The template's voxel size, and the ANTs registration that builds it and later applies the model."""

    voxel_mm: float = 2.0
    rounds: int = 3
    iterations: tuple[int, ...] = (20, 8)  # at four times the voxel size, and at twice

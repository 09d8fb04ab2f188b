"""Settings of the lesion probability model and of the statistical tests."""

from dataclasses import dataclass, field

from smallvessel.algorithms.errors import UsageError
from smallvessel.algorithms.network.settings import SweepSettings

GROUP_ANALYSES = (
    "lesion-model",
    "lesion-tests",
    "network-sweep",
    "edges",
    "skeleton",
    "whole-brain",
    "tracts",
    "figures",
)
LESION_FITS = ("penalised", "paper")
# A lesion is unusual where its probability at the person's age is below this.
UNUSUAL_BELOW = 0.05
MIN_YEARS_FOR_RATE = 1 / 12


@dataclass(frozen=True)
class LesionModelSettings:
    """How the 4D spline is fitted. Masks are averaged into voxels of about `voxel_mm`."""

    fit: str = "penalised"
    voxel_mm: float = 2.0
    bins: int = 60
    folds: int = 5
    seed: int = 0

    def __post_init__(self) -> None:
        if self.fit not in LESION_FITS:
            raise UsageError(f"'{self.fit}' is no lesion fit.", f"Use {' or '.join(LESION_FITS)}.")
        if not 0 < self.voxel_mm <= 20:
            raise UsageError(
                f"The lesion model cannot have voxels of {self.voxel_mm:g} mm.",
                "Give a size above 0 and up to 20.",
            )
        if min(self.bins, self.folds) < 2:
            raise UsageError("The lesion model needs at least 2 bins and 2 folds.", "Give larger numbers.")


@dataclass(frozen=True)
class PermutationSettings:
    """`permutations` counts the unpermuted data too, so the least p is its inverse."""

    permutations: int = 1000
    seed: int = 0

    def __post_init__(self) -> None:
        if self.permutations < 20:
            raise UsageError(
                f"{self.permutations} permutations can never give p ≤ 0.05.",
                "Use at least 20, and 1000 or more for a publication.",
            )


@dataclass(frozen=True)
class LesionMapSettings:
    """What a cohort's lesion model runs along, and the column that splits it into groups."""

    covariate: str = "age"
    by: str | None = None
    model: LesionModelSettings = LesionModelSettings()


@dataclass(frozen=True)
class ModelSettings:
    """The user's formulas, and how their first terms are tested at edges, voxels and tracts."""

    formulas: tuple[str, ...] = ()
    permutation: PermutationSettings = PermutationSettings()
    edge_weight: str = "fa"
    group_density: float = SweepSettings.group_density
    tracts_beyond_total: bool = False  # whether total WMH volume is a covariate of each tract's


@dataclass(frozen=True)
class GroupSettings:
    """Everything that steers the group level's graph. `skip` holds names of `GROUP_ANALYSES`."""

    models: ModelSettings = ModelSettings()
    lesions: LesionMapSettings = LesionMapSettings()
    sweep: SweepSettings = field(default_factory=SweepSettings)
    skip: tuple[str, ...] = ()
    reference_edges: str | None = None
    lesion_model_file: str | None = None
    combat: bool = False

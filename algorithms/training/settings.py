"""Training recipes."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Recipe:
    """How one stage is built and trained."""

    dimensions: int = 2
    channels: tuple[int, ...] = (16, 32, 48, 80, 96)
    patch_size: int = 128
    batch_size: int = 8
    steps: int = 10_000  # in all, over the trunk and every branch
    optimiser: str = "muon"  # with a rate that falls to zero; "adam" keeps its rate
    learning_rate: float = 4e-3
    # Stage two only: one ensemble member for each Tversky weight of missed voxels.
    betas: tuple[float, ...] = (0.5, 0.55, 0.6)
    branch_share: float = 0.18  # of the steps; at 1 the members share no trunk
    snapshots: tuple[float, ...] = ()  # when to keep a branch's weights; else its best are kept
    threshold: float | None = None  # None: chosen on the validation scans
    validation_scans: int = 24


@dataclass(frozen=True)
class TrainingSettings:
    """Recipes for both stages. A stage of zero steps is taken as it is from another model."""

    regions: Recipe = Recipe()
    lesions: Recipe = Recipe(validation_scans=100)  # with 24, chance moves the threshold by 0.15
    seed: int = 0


_TINY = Recipe(channels=(8, 16, 24), patch_size=48, steps=60, learning_rate=1e-2, validation_scans=2)
# Gibson et al.: three runs of 600 epochs over 781 scans, four scans and 16 patches to a batch.
_PAPER = Recipe(
    dimensions=3,
    channels=(32, 64, 128, 256, 320),
    patch_size=96,
    batch_size=16,
    steps=3 * 600 * 781 // 4,
    optimiser="adam",
    learning_rate=1.4e-4,
    branch_share=1.0,
    snapshots=(0.5, 0.6, 0.7, 0.8, 0.875),
    threshold=0.35,
    validation_scans=12,
)
PRESETS = {
    "slices": TrainingSettings(),
    "paper": TrainingSettings(lesions=_PAPER),
    "tiny": TrainingSettings(_TINY, _TINY),
}

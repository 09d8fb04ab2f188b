"""Training recipes."""

from dataclasses import dataclass, replace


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
    # The share of a run after which batch norm keeps its statistics. They follow the last few heads,
    # and would otherwise set how strict the finished network is.
    norm_settles: float = 1.0


@dataclass(frozen=True)
class TrainingSettings:
    """Recipes for each stage. A stage of zero steps is taken as it is from another model."""

    regions: Recipe = Recipe()
    # With 24 validation scans, chance moves the threshold by 0.15.
    lesions: Recipe = Recipe(betas=(0.5,), validation_scans=100)
    seed: int = 0
    infarcts: Recipe = Recipe(
        patch_size=80, steps=0, learning_rate=3e-3, validation_scans=16, norm_settles=0.6
    )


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
    "tiny": TrainingSettings(_TINY, _TINY, infarcts=replace(_TINY, steps=0)),
}

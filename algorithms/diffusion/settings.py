"""What steers the diffusion steps. One class a stage, so that a change reruns that stage only."""

from dataclasses import dataclass, field

from smallvessel.algorithms.network.settings import ThresholdSettings

ATLASES = ("AAL90", "Schaefer100", "Schaefer200")
EDGE_MEASURES = ("nos", "length", "fa", "md")
MULTI_TISSUE, SINGLE_TISSUE = "multi-tissue", "single-tissue"
MINIMUM_COVERAGE = 0.85


@dataclass(frozen=True)
class PreprocessingSettings:
    """Which corrections run, and the grid that they lead to."""

    fix_bvecs: bool = False
    denoise: bool = False
    remove_gibbs: bool = False
    correct_drift: bool = True
    correct_motion: bool = True
    correct_susceptibility: bool = True
    voxel_mm: float = 2.0
    sloppy: bool = False


@dataclass(frozen=True)
class TrackingSettings:
    """Deconvolution and tracking. `lmax=None` chooses by the number of directions."""

    lmax: int | None = None
    seed_spacing_mm: float = 2.0
    step_mm: float = 1.0
    cutoff: float = 0.1
    max_angle_degrees: float = 45.0
    min_length_mm: float = 10.0
    max_length_mm: float = 500.0
    search_radius_mm: float = 4.0
    save_streamlines: bool = False
    method: str = MULTI_TISSUE


@dataclass(frozen=True)
class AtlasChoice:
    """A parcellation: one of `ATLASES`, or the user's label image in template space."""

    name: str = "AAL90"
    image_file: str | None = None
    table_file: str | None = None


@dataclass(frozen=True)
class DiffusionSettings:
    """Everything that the user can set for DWI."""

    preprocessing: PreprocessingSettings = field(default_factory=PreprocessingSettings)
    skeleton_file: str | None = None
    minimum_coverage: float = MINIMUM_COVERAGE
    tracking: TrackingSettings = field(default_factory=TrackingSettings)
    atlases: tuple[AtlasChoice, ...] = (AtlasChoice(),)
    threshold: ThresholdSettings = field(default_factory=ThresholdSettings)

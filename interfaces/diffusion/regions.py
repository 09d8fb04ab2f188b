"""Bringing the anatomy's masks to the DWI's grid."""

from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, TraitedSpec
from numpy.typing import NDArray

from smallvessel.algorithms.image.resample import smooth
from smallvessel.algorithms.image.volume import Grid
from smallvessel.interfaces.base import Step, StepInputs
from smallvessel.interfaces.io.images import load_mask, load_warp, save_volume

EXCLUDED_FROM_SHARE = 0.05


def load_anatomy_share(step: Step, name: str, grid: Grid) -> NDArray[np.float32] | None:
    """The share of each voxel in the mask that is the step's input `name`, by its input `from_anatomy`."""
    if not (path := step.optional(name)):
        return None
    mask = load_mask(path)
    blur = (grid.spacing.min() ** 2 - mask.spacing**2).clip(0) ** 0.5 / 3.5
    return load_warp(step.inputs.from_anatomy).pull(smooth(mask, blur), grid).data


def load_excluded(step: Step, grid: Grid) -> NDArray[np.bool_]:
    """The step's input `excluded`, from PlaceExclusions; nothing, where it is unset."""
    return load_mask(path).data if (path := step.optional("excluded")) else np.zeros(grid.shape, bool)


class _Inputs(StepInputs):
    mask = File(exists=True, mandatory=True)
    excluded_mask = File(exists=True, desc="on the anatomy's grid")
    from_anatomy = File(exists=True, desc="needed with excluded_mask")


class _Outputs(TraitedSpec):
    excluded = File(desc="on the DWI's grid; unset without excluded_mask")


class PlaceExclusions(Step):
    """The DWI's voxels that an excluded lesion, such as an infarct, touches."""

    input_spec = _Inputs
    output_spec = _Outputs

    def compute(self, folder: Path) -> dict[str, Any]:
        brain = load_mask(self.inputs.mask)
        if (share := load_anatomy_share(self, "excluded_mask", brain.grid)) is None:
            return {}
        return {
            "excluded": save_volume(brain.with_data(share > EXCLUDED_FROM_SHARE), folder / "excluded.nii.gz")
        }

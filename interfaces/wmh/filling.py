"""The interface that fills the WMH of a T1w."""

from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, TraitedSpec

from smallvessel.algorithms.anatomy.labels import Tissue
from smallvessel.algorithms.image.resample import resample
from smallvessel.algorithms.image.volume import Grid
from smallvessel.algorithms.wmh.filling import fill_lesions
from smallvessel.interfaces.base import Step, StepInputs
from smallvessel.interfaces.io.images import load_labels, load_mask, load_volume, save_like
from smallvessel.interfaces.io.rigid import load_rigid

_IN_LESION = 0.4  # of a voxel


class _FillInputs(StepInputs):
    t1w = File(exists=True, mandatory=True, desc="as scanned")
    t1w_transform = File(exists=True, mandatory=True)
    mask = File(exists=True, mandatory=True)
    excluded_mask = File(exists=True)
    tissues = File(exists=True, mandatory=True)


class _FillOutputs(TraitedSpec):
    filled = File(exists=True, desc="with the T1w's own header and intensities")


class FillLesions(Step):
    input_spec = _FillInputs
    output_spec = _FillOutputs
    revision = 2

    def compute(self, folder: Path) -> dict[str, Any]:
        inputs = self.inputs
        t1w, wmh = load_volume(inputs.t1w), load_mask(inputs.mask)
        white = load_labels(inputs.tissues).data == Tissue.WHITE_MATTER
        if excluded := self.optional("excluded_mask"):
            white &= ~load_mask(excluded).data
        pose = load_rigid(inputs.t1w_transform, inputs.t1w, inputs.mask)
        on_flair = Grid(t1w.shape, np.linalg.inv(pose) @ t1w.affine)
        shares = resample(wmh.with_data(np.stack([wmh.data, white], -1)), on_flair).data
        filled = fill_lesions(t1w, shares[..., 0] >= _IN_LESION, shares[..., 1] >= 0.5, inputs.seed)
        return {"filled": save_like(filled.data, inputs.t1w, folder / "filled.nii.gz")}

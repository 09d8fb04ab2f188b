"""Multi-tissue deconvolution, and the boundaries that it sets to tracking."""

from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, TraitedSpec

from smallvessel.algorithms.anatomy.labels import Lobe
from smallvessel.algorithms.diffusion.boundaries import Boundaries, tissue_boundaries
from smallvessel.algorithms.diffusion.multi_tissue import TissueOrientations, tissue_orientations
from smallvessel.algorithms.image.morphology import dilate
from smallvessel.algorithms.image.resample import sample
from smallvessel.interfaces.base import Step
from smallvessel.interfaces.diffusion.normalization import DwiInputs
from smallvessel.interfaces.diffusion.regions import load_anatomy_share, load_excluded
from smallvessel.interfaces.io.gradients import load_dwi
from smallvessel.interfaces.io.images import load_mask, load_volume, load_warp, save_volume
from smallvessel.interfaces.io.template import template_volume
from smallvessel.interfaces.publishing.findings import Findings

LESION_MARGIN_MM = 2.0


class _Inputs(DwiInputs):
    fa = File(exists=True, mandatory=True)
    direction = File(exists=True, mandatory=True)
    from_template = File(exists=True, mandatory=True)
    wmh_mask = File(exists=True)
    from_anatomy = File(exists=True, desc="needed with wmh_mask")
    excluded = File(exists=True)


class _Outputs(TraitedSpec):
    fod = File(desc="white matter's SH coefficients, in MRtrix3's convention")
    boundaries = File(desc="for load_boundaries")
    findings = File()


class DeconvolveTissues(Step):
    """Each tissue's response, and CSD of all shells. `settings` is lmax; unset, it follows the directions."""

    input_spec = _Inputs
    output_spec = _Outputs
    revision = 2

    def compute(self, folder: Path) -> dict[str, Any]:
        mask = load_mask(self.inputs.mask)
        points = load_warp(self.inputs.from_template).source_points(mask.grid)
        white, grey = (sample(template_volume(name), points) for name in ("WM", "GM"))
        share = load_anatomy_share(self, "wmh_mask", mask.grid)
        wmh = np.zeros(mask.shape, np.float32) if share is None else share
        margin = max(LESION_MARGIN_MM, mask.spacing.max())
        tissues = tissue_orientations(
            *load_dwi(self.inputs.dwi, self.inputs.bval, self.inputs.bvec),
            mask.data,
            load_volume(self.inputs.fa),
            load_volume(self.inputs.direction, series=True),
            self.optional("settings"),
            self.inputs.num_threads,
            lesions=dilate((wmh > 0.1) | load_excluded(self, mask.grid), margin, mask.spacing),
            deep_white=white > 0.5,
        )
        infratentorial = sample(template_volume("lobes"), points, order=0) == Lobe.INFRATENTORIAL
        boundaries = tissue_boundaries(tissues, grey, infratentorial, wmh)
        np.savez_compressed(folder / "boundaries.npz", **vars(boundaries))
        return {
            "fod": save_volume(tissues.fod, folder / "fod.nii"),
            "boundaries": folder / "boundaries.npz",
            "findings": _findings(tissues, outlined=share is not None).save(folder / "findings.json"),
        }


def load_boundaries(path: str | Path) -> Boundaries:
    with np.load(path) as stored:
        return Boundaries(**{name: stored[name][()] for name in stored})


def _findings(tissues: TissueOrientations, outlined: bool) -> Findings:
    responses = tissues.responses
    method, names = (
        ("two-tissue", "white matter and CSF")
        if responses.grey is None
        else ("three-tissue", "white matter, grey matter and CSF")
    )
    return Findings(
        markers={"tracking_method": method},
        methods=[
            "Fibre orientations came from multi-tissue constrained spherical deconvolution (Jeurissen et "
            f"al., 2014) of b = {', '.join(f'{shell.b:.0f}' for shell in responses.shells)} s/mm² at lmax "
            f"{tissues.lmax}, with the scan's own responses for {names}{', away from WMH' * outlined}."
        ],
        details={"tissue_responses": {"wm": responses.white, "gm": responses.grey, "csf": responses.fluid}},
    )

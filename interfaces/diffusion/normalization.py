"""Registering the corrected DWI to the anatomy and the template, and judging its coverage."""

from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, TraitedSpec, traits

from smallvessel.algorithms.diffusion.anatomy_link import rough_rigid, through_anatomy
from smallvessel.algorithms.diffusion.normalization import POOR_SIMILARITY, normalize
from smallvessel.algorithms.diffusion.susceptibility import align_to_anatomy, near_brain
from smallvessel.algorithms.diffusion.tensor import fit_tensor
from smallvessel.algorithms.image.warp import Warp
from smallvessel.interfaces.base import Step, StepInputs
from smallvessel.interfaces.diffusion.judging import normalization_findings, require_coverage
from smallvessel.interfaces.io.diffusion_template import load_target
from smallvessel.interfaces.io.gradients import load_dwi
from smallvessel.interfaces.io.images import load_mask, load_volume, load_warp, save_warp
from smallvessel.interfaces.publishing.findings import Findings
from smallvessel.resources.template import SPACE


class DwiInputs(StepInputs):
    dwi = File(exists=True, mandatory=True)
    bval = File(exists=True, mandatory=True)
    bvec = File(exists=True, mandatory=True)
    mask = File(exists=True, mandatory=True)


class _Inputs(DwiInputs):
    scanned = File(exists=True, mandatory=True, desc="the field of view")
    t1w = File(exists=True)
    flair = File(exists=True, desc="used where there is no T1w")
    anatomy_mask = File(exists=True)
    lesion_mask = File(exists=True, desc="on the anatomy's grid; it stays out of the cost")
    anatomy_to_template = File(exists=True)
    anatomy_from_template = File(exists=True)


class _Outputs(TraitedSpec):
    to_template = File()
    from_template = File()
    from_anatomy = File(desc="a warp that brings anatomical images to the DWI; unset without them")
    coverage = traits.Float(desc="the share of the cerebrum that was scanned")
    findings = File()


class NormalizeDwi(Step):
    """Refine the T1w's warp on FA, or register FA from scratch. `settings` is True for a sloppy fit."""

    input_spec = _Inputs
    output_spec = _Outputs
    revision = 2

    def compute(self, folder: Path) -> dict[str, Any]:
        dwi, gradients = load_dwi(self.inputs.dwi, self.inputs.bval, self.inputs.bvec)
        mask, scanned = load_mask(self.inputs.mask).data, load_mask(self.inputs.scanned).data
        maps = fit_tensor(dwi, gradients, mask, robust=False, threads=self.inputs.num_threads)
        target, sloppy = load_target(), bool(self.optional("settings"))
        filled = dwi.data.max(axis=3) > 1e-3 * dwi.data[mask].mean()
        start, from_anatomy, lesions, findings = None, None, None, Findings()
        if anatomy := self.optional("t1w") or self.optional("flair"):
            to_template = load_warp(self.inputs.anatomy_to_template)
            rigid = align_to_anatomy(
                dwi.with_data(gradients.mean_b0(dwi.data)),
                *near_brain(load_volume(anatomy), load_mask(self.inputs.anatomy_mask)),
                rough_rigid(maps, mask, scanned, target, to_template),
            )
            link = Warp.from_affine(np.linalg.inv(rigid), dwi.grid)
            from_anatomy = save_warp(link, folder / "from_anatomy.nii.gz", source=anatomy)
            if self.optional("lesion_mask"):
                lesions = link.pull(load_mask(self.inputs.lesion_mask), dwi.grid).data > 0
            if self.optional("t1w"):
                from_template = load_warp(self.inputs.anatomy_from_template)
                start = through_anatomy(rigid, to_template, from_template, target.channels.grid, dwi.grid)
        result = normalize(maps.fa, maps.md, mask, scanned, target, start, sloppy, filled, lesions)
        if start and result.similarity < POOR_SIMILARITY:
            direct = normalize(maps.fa, maps.md, mask, scanned, target, None, sloppy, filled, lesions)
            if direct.similarity > result.similarity + 0.05:
                result, start = direct, None
                findings.flags["dwi_anatomy_mismatch"] = (
                    "The DWI fits the template better alone than through the T1w. "
                    "Check that both are of one person."
                )
        way = "starting from the T1w's transform" if start else "starting from an affine fit"
        findings.methods.append(f"FA was registered non-linearly to an FA target in {SPACE} space, {way}.")
        findings = Findings.merge([findings, normalization_findings(result)])
        return {
            "to_template": save_warp(result.to_template, folder / "to_template.nii.gz"),
            "from_template": save_warp(result.from_template, folder / "from_template.nii.gz"),
            "from_anatomy": from_anatomy,
            "coverage": result.coverage,
            "findings": findings.save(folder / "findings.json"),
        }


class _CoverageInputs(StepInputs):
    findings = traits.List(File(exists=True), mandatory=True)
    coverage = traits.Float(mandatory=True)
    suffix = traits.Str(usedefault=True, desc="added to every marker's and flag's name")


class _CoverageOutputs(TraitedSpec):
    findings = File()


class RequireCoverage(Step):
    """Merge findings, with every marker n/a if too little was scanned. `settings` is the share needed."""

    input_spec = _CoverageInputs
    output_spec = _CoverageOutputs

    def compute(self, folder: Path) -> dict[str, Any]:
        findings = Findings.merge(map(Findings.load, self.inputs.findings))
        findings.markers = {name + self.inputs.suffix: value for name, value in findings.markers.items()}
        findings.flags = {name + self.inputs.suffix: text for name, text in findings.flags.items()}
        findings = require_coverage(findings, self.inputs.coverage, self.inputs.settings)
        return {"findings": findings.save(folder / "findings.json")}

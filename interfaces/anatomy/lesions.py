"""The interface that unites a session's lesions to exclude."""

from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, TraitedSpec, traits

from smallvessel.algorithms.anatomy.exclusion import exclusion_flags, mask_on_grid, require_plausible
from smallvessel.algorithms.anatomy.foreground import head_tissue
from smallvessel.algorithms.errors import blaming
from smallvessel.algorithms.image.volume import Volume
from smallvessel.interfaces.anatomy.preparation import load_scan
from smallvessel.interfaces.base import Step, StepInputs
from smallvessel.interfaces.io.images import load_mask, save_like
from smallvessel.interfaces.io.lesion_masks import drawn_on, is_wmh_mask, load_lesion_mask
from smallvessel.interfaces.io.rigid import load_rigid
from smallvessel.interfaces.publishing.findings import Findings


class _GatherInputs(StepInputs):
    masks = traits.List(File(exists=True), usedefault=True, desc="the user's, each on either scan's grid")
    candidates = File(exists=True, desc="the network's, on the FLAIR's grid")
    flair = File(exists=True)
    t1w = File(exists=True)
    t1w_transform = File(exists=True, desc="needed with both scans")
    icv_mask = File(exists=True, mandatory=True)


class _GatherOutputs(TraitedSpec):
    lesion_mask = File(exists=True, desc="on the grid of the FLAIR, or else the T1w; unset if it is empty")
    findings = File(exists=True)


class GatherLesions(Step):
    input_spec = _GatherInputs
    output_spec = _GatherOutputs

    def compute(self, folder: Path) -> dict[str, Any]:
        scans = {name: path for name in ("FLAIR", "T1w") if (path := self.optional(name.lower()))}
        reference, icv = next(iter(scans.values())), load_mask(self.inputs.icv_mask)
        brain = icv.data & head_tissue(load_scan(reference))
        lesions, findings = np.zeros(icv.shape, bool), Findings()
        for path in self.inputs.masks:
            mask, contrast = load_lesion_mask(path), drawn_on(path, scans)
            moved = self._on_reference(mask, scans[contrast], reference, icv)
            lesions |= moved
            with blaming(path):
                require_plausible(lesions, brain)
            findings.notes.append(_note(path, contrast, mask, icv.with_data(moved)))
        if candidates := self.optional("candidates"):
            lesions |= load_mask(candidates).data
        findings.markers["excluded_lesion_ml"] = np.count_nonzero(lesions) * icv.voxel_ml
        findings.flags = exclusion_flags(lesions, icv.data)
        outputs = {}
        if lesions.any():
            findings.methods.append(
                "Infarcts and other lesions were masked out of the bias correction, the registration's cost "
                "and the white matter's markers."
            )
            outputs["lesion_mask"] = save_like(lesions, reference, folder / "lesions.nii.gz")
        return outputs | {"findings": findings.save(folder / "findings.json")}

    def _on_reference(self, mask: Volume, scan: str, reference: str, icv: Volume) -> np.ndarray:
        if scan == reference:
            return mask.data
        pose = load_rigid(self.inputs.t1w_transform, scan, reference)
        return mask_on_grid(Volume(mask.data, np.linalg.inv(pose) @ mask.affine), icv.grid)


def _note(path: str, contrast: str, drawn: Volume, moved: Volume) -> str:
    name = "Label 2 of " * is_wmh_mask(path) + Path(path).name
    if not drawn.data.any():
        return f"{name} is empty, so it excludes nothing."
    whole, seen = (np.count_nonzero(mask.data) * mask.voxel_ml for mask in (drawn, moved))
    lost = f", of which the FLAIR covers {seen:.1f} ml" if seen < 0.9 * whole - 0.05 else ""
    return f"{name} was taken as drawn on the {contrast}, and excludes {whole:.1f} ml{lost}."

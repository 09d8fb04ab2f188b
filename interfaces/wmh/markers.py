"""The interface from a WMH mask, however it was made, to its markers and published images."""

from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, TraitedSpec, traits

from smallvessel.algorithms.image.volume import Volume
from smallvessel.algorithms.wmh.confluence import axial_axis, confluence, confluence_3d, slice_confluences
from smallvessel.algorithms.wmh.markers import PERIVENTRICULAR_MM, lesion_quality, volume_markers
from smallvessel.interfaces.base import Step, StepInputs
from smallvessel.interfaces.io.images import (
    load_labels,
    load_mask,
    load_stored,
    load_volume,
    load_warp,
    save_like,
    save_volume,
)
from smallvessel.interfaces.io.tables import write_tsv
from smallvessel.interfaces.io.template import template_volume
from smallvessel.interfaces.publishing.findings import Findings


class _MeasureInputs(StepInputs):
    mask = File(exists=True, mandatory=True)
    probability = File(exists=True)
    method = traits.Str(mandatory=True)
    original = File(exists=True, mandatory=True, desc="the FLAIR as given, whose header the outputs take")
    flair = File(exists=True, mandatory=True, desc="bias-corrected")
    tissues = File(exists=True, mandatory=True)
    structures = File(exists=True, mandatory=True)
    lobes = File(exists=True, mandatory=True)
    to_template = File(exists=True, mandatory=True)
    anatomy = File(exists=True, mandatory=True, desc="the anatomy's findings")


class _MeasureOutputs(TraitedSpec):
    mask = File(exists=True)
    probability = File(exists=True)
    template_mask = File(exists=True)
    slices = File(exists=True)
    findings = File(exists=True)


class MeasureWMH(Step):
    input_spec = _MeasureInputs
    output_spec = _MeasureOutputs

    def compute(self, folder: Path) -> dict[str, Any]:
        inputs = self.inputs
        wmh = load_mask(inputs.mask)
        outputs = {"mask": save_like(wmh.data, inputs.original, folder / "mask.nii.gz")}
        if self.optional("probability"):
            probability = load_volume(inputs.probability).data.round(3)
            outputs["probability"] = save_like(probability, inputs.original, folder / "probability.nii.gz")
        warped = load_warp(inputs.to_template).pull(wmh, template_volume("brain_mask").grid)
        in_template = warped.with_data(warped.data >= 0.5)
        by_slice = enumerate(slice_confluences(load_stored(outputs["mask"])))
        return outputs | {
            "template_mask": save_volume(in_template, folder / "template_mask.nii.gz"),
            "slices": write_tsv(folder / "slices.tsv", [{"slice": n, "confluence": c} for n, c in by_slice]),
            "findings": self._measure(wmh, in_template).save(folder / "findings.json"),
        }

    def _measure(self, wmh: Volume, in_template: Volume) -> Findings:
        tissues, structures, lobes = (
            load_labels(self.optional(name)).data for name in ("tissues", "structures", "lobes")
        )
        markers = volume_markers(wmh, tissues, structures, lobes)
        icv = Findings.load(self.inputs.anatomy).markers["icv_ml"] or np.nan
        quality, flags = lesion_quality(wmh.data, load_volume(self.inputs.flair).data, tissues)
        pixel = np.delete(wmh.spacing, axial_axis(wmh))
        if pixel.max() > 1.5 * pixel.min():
            flags["not_axial"] = (
                f"Axial planes have pixels of {pixel[0]:.1f} × {pixel[1]:.1f} mm, which distort "
                "confluence. Use confluence_template."
            )
        confluences = {
            "confluence": confluence(wmh),
            "confluence_3d": confluence_3d(wmh),
            "confluence_template": confluence(in_template),
            "confluence_3d_template": confluence_3d(in_template),
        }
        shares = {"wmh_method": self.inputs.method, "wmh_percent_icv": 100 * markers["wmh_volume_ml"] / icv}
        method = (
            f"WMH within {PERIVENTRICULAR_MM:g} mm of the lateral ventricles count as periventricular. "
            "Confluence is the Gaussian-weighted interaction of all pairs of WMH voxels, averaged over axial "
            "slices."
        )
        return Findings({**markers, **shares, **confluences, **quality}, flags, methods=[method])

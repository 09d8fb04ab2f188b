"""The interface from a WMH mask, however it was made, to its markers and published images."""

from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, TraitedSpec, traits
from numpy.typing import NDArray

from smallvessel.algorithms.image.resample import sample
from smallvessel.algorithms.image.volume import Volume
from smallvessel.algorithms.wmh.confluence import axial_axis, confluence, confluence_3d, slice_confluences
from smallvessel.algorithms.wmh.markers import (
    PERIVENTRICULAR_MM,
    bright_white_matter,
    lesion_quality,
    missed_lesions,
    volume_markers,
)
from smallvessel.interfaces.base import Step, StepInputs
from smallvessel.interfaces.io.images import (
    load_compact,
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

_MISSING = 0.25  # a template voxel with more of an excluded lesion is not known to be healthy


class _MeasureInputs(StepInputs):
    mask = File(exists=True, mandatory=True)
    probability = File(exists=True)
    lesion_mask = File(exists=True, desc="the anatomy's lesions to exclude")
    more_lesions = File(exists=True, desc="others, which were found after the segmentation")
    method = traits.Str(mandatory=True)
    original = File(exists=True, mandatory=True, desc="the FLAIR as given, whose header the outputs take")
    flair = File(exists=True, mandatory=True, desc="bias-corrected")
    tissues = File(exists=True, mandatory=True)
    structures = File(exists=True, mandatory=True)
    lobes = File(exists=True, mandatory=True)
    priors = File(exists=True, mandatory=True)
    to_template = File(exists=True, mandatory=True)
    anatomy = File(exists=True, mandatory=True, desc="the anatomy's findings")


class _MeasureOutputs(TraitedSpec):
    mask = File(exists=True)
    probability = File(exists=True)
    template_mask = File(exists=True)
    excluded_mask = File(exists=True, desc="unset if nothing is excluded")
    template_excluded_mask = File(exists=True)
    slices = File(exists=True)
    findings = File(exists=True)


class MeasureWMH(Step):
    input_spec = _MeasureInputs
    output_spec = _MeasureOutputs
    revision = 2

    def compute(self, folder: Path) -> dict[str, Any]:
        inputs = self.inputs
        wmh = load_mask(inputs.mask)
        excluded = np.zeros(wmh.shape, bool)
        for path in filter(None, map(self.optional, ("lesion_mask", "more_lesions"))):
            excluded |= load_mask(path).data
        wmh = wmh.with_data(wmh.data & ~excluded)
        outputs = {"mask": save_like(wmh.data, inputs.original, folder / "mask.nii.gz")}
        if self.optional("probability"):
            probability = load_volume(inputs.probability).data.round(3) * ~excluded
            outputs["probability"] = save_like(probability, inputs.original, folder / "probability.nii.gz")
        grid = template_volume("brain_mask").grid
        sources = load_warp(inputs.to_template).source_points(grid)
        shares = sample(wmh, sources)
        in_template = Volume(shares >= 0.5, grid.affine)
        if excluded.any():
            missing = Volume(
                (sample(wmh.with_data(excluded), sources) > _MISSING) & ~in_template.data, grid.affine
            )
            outputs["excluded_mask"] = save_like(excluded, inputs.original, folder / "excluded.nii.gz")
            outputs["template_excluded_mask"] = save_volume(missing, folder / "template_excluded.nii.gz")
        del sources  # the largest array, which would add to the peak
        by_slice = enumerate(slice_confluences(load_stored(outputs["mask"])))
        findings = self._measure(wmh, excluded, in_template)
        findings.markers["wmh_volume_template_ml"] = shares.sum(dtype=float) * grid.voxel_ml
        return outputs | {
            "template_mask": save_volume(in_template, folder / "template_mask.nii.gz"),
            "slices": write_tsv(folder / "slices.tsv", [{"slice": n, "confluence": c} for n, c in by_slice]),
            "findings": findings.save(folder / "findings.json"),
        }

    def _measure(self, wmh: Volume, excluded: NDArray, in_template: Volume) -> Findings:
        tissues, structures, lobes = (
            load_labels(self.optional(name)).data for name in ("tissues", "structures", "lobes")
        )
        markers = volume_markers(wmh, tissues, structures, lobes)
        icv = Findings.load(self.inputs.anatomy).markers["icv_ml"] or np.nan
        flair, priors = load_volume(self.inputs.flair), load_compact(self.inputs.priors, series=True).data
        quality, flags = lesion_quality(wmh.data, flair.data, tissues * ~excluded)
        bright = bright_white_matter(flair, priors, structures) & ~excluded
        flags |= missed_lesions(wmh.with_data(bright), wmh.data)
        markers["excluded_lesion_ml"] = np.count_nonzero(excluded) * wmh.voxel_ml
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

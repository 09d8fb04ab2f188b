"""Interfaces that prepare structural scans: brain extraction, alignment and bias correction."""

from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, TraitedSpec, traits
from numpy.typing import NDArray

from smallvessel.algorithms.anatomy.alignment import align_scans
from smallvessel.algorithms.anatomy.bias import correct_bias
from smallvessel.algorithms.anatomy.extraction import icv_from_regions, icv_from_template, is_stripped
from smallvessel.algorithms.anatomy.foreground import head_tissue, normalise
from smallvessel.algorithms.anatomy.quality import alignment_flags, clipping_flags
from smallvessel.algorithms.cnn.regions import Region
from smallvessel.algorithms.errors import InputError, blaming
from smallvessel.algorithms.image.resample import resample
from smallvessel.algorithms.image.signal import stored_levels
from smallvessel.algorithms.image.volume import Volume
from smallvessel.interfaces.base import Step, StepInputs
from smallvessel.interfaces.io.images import (
    header_doubts,
    load_labels,
    load_mask,
    load_volume,
    save_beside,
    save_like,
    was_wrapped,
)
from smallvessel.interfaces.io.rigid import save_rigid
from smallvessel.interfaces.io.template import load_template
from smallvessel.interfaces.publishing.findings import Findings


def load_scan(path: str | Path) -> Volume:
    """A structural scan whose typical tissue is 1."""
    with blaming(path):
        return normalise(load_volume(path))


def _intensity_findings(path: str | Path, brain: NDArray) -> Findings:
    """What was undone on reading the scan, and what cannot be. `brain` is a mask on its grid."""
    stored, name = load_volume(path).data, Path(path).name
    levels, notes = stored_levels(stored), []
    if was_wrapped(path):
        notes.append(f"{name} holds unsigned integers stored as signed; they were read as unsigned.")
    if levels.fill is not None or abs(levels.zero) > 0.05 * (np.median(stored[brain]) - levels.zero):
        notes.append(
            f"{name} was rescaled or its background filled; {levels.zero:.4g} was taken for no signal."
        )
    return Findings(flags=clipping_flags(stored[brain], levels), notes=notes)


class _ExtractInputs(StepInputs):
    scan = File(exists=True, mandatory=True)
    contrast = traits.Enum("FLAIR", "T1w", mandatory=True)
    regions = File(exists=True, desc="the network's regional map; without it the template is used")


class _ExtractOutputs(TraitedSpec):
    icv_mask = File(exists=True)
    findings = File(exists=True)


class ExtractBrain(Step):
    input_spec = _ExtractInputs
    output_spec = _ExtractOutputs
    revision = 3

    def compute(self, folder: Path) -> dict[str, Any]:
        scan, contrast = load_scan(self.inputs.scan), self.inputs.contrast
        with blaming(self.inputs.scan):
            if regions := self.optional("regions"):
                icv, how = icv_from_regions(load_labels(regions)), "a U-Net trained on simulated heads"
            else:
                icv = icv_from_template(scan, contrast, load_template(), folder, self.inputs.seed)
                how = "registration of the template"
        findings = _intensity_findings(self.inputs.scan, icv.data)
        findings.flags |= header_doubts(self.inputs.scan)
        findings.methods.append(f"The brain was found on the {contrast} by {how}.")
        if is_stripped(scan):
            findings.notes.append(
                f"The {contrast} came skull-stripped, so the ICV lacks any CSF that was cut."
            )
        return {
            "icv_mask": save_like(icv.data, self.inputs.scan, folder / "icv.nii.gz"),
            "findings": findings.save(folder / "findings.json"),
        }


class _AlignInputs(StepInputs):
    flair = File(exists=True, mandatory=True)
    t1w = File(exists=True, mandatory=True)
    icv_mask = File(exists=True, mandatory=True)


class _AlignOutputs(TraitedSpec):
    t1w = File(exists=True, desc="its own voxels, under a header that puts them on the FLAIR")
    transform = File(exists=True, desc="ITK text, which brings the T1w as scanned to the FLAIR")
    findings = File(exists=True)


class AlignT1w(Step):
    input_spec = _AlignInputs
    output_spec = _AlignOutputs
    revision = 3

    def compute(self, folder: Path) -> dict[str, Any]:
        flair, t1w = load_scan(self.inputs.flair), load_scan(self.inputs.t1w)
        pose, correlation = align_scans(flair, load_mask(self.inputs.icv_mask), t1w, self.inputs.seed)
        moved = Volume(t1w.data, np.linalg.inv(pose) @ t1w.affine)
        markers = {"t1w_alignment_correlation": correlation}
        findings = Findings(
            markers, alignment_flags(correlation), methods=["The T1w was aligned rigidly to the FLAIR."]
        )
        findings.notes = _intensity_findings(self.inputs.t1w, head_tissue(t1w)).notes
        return {
            "t1w": save_beside(moved, self.inputs.flair, folder / "t1w.nii"),
            "transform": save_rigid(pose, folder / "rigid.txt", self.inputs.t1w, self.inputs.flair),
            "findings": findings.save(folder / "findings.json"),
        }


class _BiasInputs(StepInputs):
    scan = File(exists=True, mandatory=True)
    icv_mask = File(exists=True, mandatory=True)
    regions = File(exists=True)
    lesion_mask = File(exists=True, desc="what to exclude")


class _BiasOutputs(TraitedSpec):
    corrected = File(exists=True, desc="scaled so that typical brain tissue is 1")
    findings = File(exists=True)


class CorrectBias(Step):
    input_spec = _BiasInputs
    output_spec = _BiasOutputs
    revision = 2

    def compute(self, folder: Path) -> dict[str, Any]:
        scan = load_scan(self.inputs.scan)
        tissue = resample(load_mask(self.inputs.icv_mask), scan.grid, 0).data
        if regions := self.optional("regions"):  # N4 would take a large lesion for bias
            tissue &= resample(load_labels(regions), scan.grid, 0).data != Region.LESION
        if lesions := self.optional("lesion_mask"):
            tissue &= ~resample(load_mask(lesions), scan.grid, 0).data
        if not np.any(scan.data[tissue]):
            raise InputError("it does not overlap the FLAIR's brain", "Check its header", self.inputs.scan)
        tissue &= head_tissue(scan.with_data(scan.data / np.median(scan.data[tissue & (scan.data > 0)])))
        corrected = np.rint(correct_bias(scan, tissue).data * 2048) / 2048  # halves the file
        findings = Findings(methods=["Intensity bias was corrected with N4 (Tustison et al., 2010)."])
        return {
            "corrected": save_like(corrected, self.inputs.scan, folder / "corrected.nii.gz"),
            "findings": findings.save(folder / "findings.json"),
        }

"""The two network stages as Nipype interfaces."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, TraitedSpec, traits

from smallvessel.algorithms.cnn.segment import segment_regions, segment_wmh
from smallvessel.algorithms.cnn.spikes import remove_spikes
from smallvessel.algorithms.errors import blaming
from smallvessel.interfaces.base import Step, StepInputs
from smallvessel.interfaces.io.images import load_labels, load_volume, save_volume
from smallvessel.interfaces.io.wmh_model import MANIFEST, load_model, model_folder
from smallvessel.interfaces.publishing.findings import Findings


class _NetworkInputs(StepInputs):
    flair = File(exists=True, mandatory=True, desc="as scanned: whole head or stripped, without N4")
    manifest = File(exists=True, desc="the model, as a file so that other weights are run again")


class _NetworkStep(Step):
    def __init__(self, model: str | Path | None = None, **inputs: Any) -> None:
        folder = model_folder(model).absolute()
        super().__init__(manifest=folder / MANIFEST, **inputs)


class _RegionOutputs(TraitedSpec):
    regions = File(exists=True, desc="labels of algorithms.cnn.regions.Region, on the FLAIR's grid")


class SegmentRegions(_NetworkStep):
    """Stage one. `model` is a model's folder, or None for the shipped one."""

    input_spec = _NetworkInputs
    output_spec = _RegionOutputs
    revision = 2

    def compute(self, folder: Path) -> dict[str, Any]:
        flair, model = load_volume(self.inputs.flair), load_model(self.inputs.manifest)
        with blaming(self.inputs.flair):
            regions = segment_regions(flair, model, self.inputs.num_threads)
        return {"regions": save_volume(regions, folder / "regions.nii.gz")}


class _LesionInputs(_NetworkInputs):
    regions = File(exists=True, mandatory=True)
    threshold = traits.Float(desc="in place of the model's")


class _LesionOutputs(TraitedSpec):
    probability = File(exists=True)
    mask = File(exists=True)
    findings = File(exists=True)


class SegmentWMH(_NetworkStep):
    """Stage two. `model` is a model's folder, or None for the shipped one."""

    input_spec = _LesionInputs
    output_spec = _LesionOutputs
    revision = 3

    def compute(self, folder: Path) -> dict[str, Any]:
        flair, model = load_volume(self.inputs.flair), load_model(self.inputs.manifest)
        with blaming(self.inputs.flair):
            probability = segment_wmh(flair, load_labels(self.inputs.regions), model, self.inputs.num_threads)
        threshold = self.optional("threshold") or model.threshold
        findings = Findings(details={"wmh_model": model.version, "wmh_threshold": threshold})
        findings.methods.append(
            "WMH were segmented on the FLAIR by a two-stage network after Gibson et al. (2024): a regional "
            f"map, then an ensemble of {len(model.lesions.networks)} residual U-Nets "
            f"(model {model.version}), thresholded at {threshold}."
        )
        if spikes := remove_spikes(flair.data, flair.spacing)[1]:
            findings.notes.append(
                f"The FLAIR is striped: {spikes} k-space spike(s) were removed for the network."
            )
        mask = probability.with_data(probability.data >= threshold)
        return {
            "probability": save_volume(probability, folder / "probability.nii.gz"),
            "mask": save_volume(mask, folder / "mask.nii.gz"),
            "findings": findings.save(folder / "findings.json"),
        }

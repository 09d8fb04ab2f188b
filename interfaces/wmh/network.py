"""The networks as Nipype interfaces."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, TraitedSpec, traits

from smallvessel.algorithms.cnn.infarcts import candidates, infarct_probability
from smallvessel.algorithms.cnn.segment import segment_regions, segment_wmh
from smallvessel.algorithms.cnn.spikes import remove_spikes
from smallvessel.algorithms.cnn.tidying import stricter
from smallvessel.algorithms.errors import blaming
from smallvessel.interfaces.base import Step, StepInputs
from smallvessel.interfaces.io.images import load_labels, load_volume, save_like, save_volume
from smallvessel.interfaces.io.wmh_model import MANIFEST, load_model, model_folder, require_infarct_network
from smallvessel.interfaces.publishing.findings import Findings
from smallvessel.interfaces.wmh.segmentation import sized_mask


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
    revision = 3

    def compute(self, folder: Path) -> dict[str, Any]:
        flair, model = load_volume(self.inputs.flair), load_model(self.inputs.manifest)
        with blaming(self.inputs.flair):
            regions = segment_regions(flair, model, self.inputs.num_threads)
        return {"regions": save_volume(regions, folder / "regions.nii.gz")}


class _LesionInputs(_NetworkInputs):
    regions = File(exists=True, mandatory=True)
    threshold = traits.Float(desc="in place of the model's")
    strictness = traits.Float(0, usedefault=True)
    keep_rim = traits.Bool(False, usedefault=True)
    min_size_mm3 = traits.Float(0, usedefault=True)


class _LesionOutputs(TraitedSpec):
    probability = File(exists=True)
    mask = File(exists=True)
    findings = File(exists=True)


class SegmentWMH(_NetworkStep):
    """Stage two. `model` is a model's folder, or None for the shipped one."""

    input_spec = _LesionInputs
    output_spec = _LesionOutputs
    revision = 7

    def compute(self, folder: Path) -> dict[str, Any]:
        flair, model = load_volume(self.inputs.flair), load_model(self.inputs.manifest)
        if self.inputs.keep_rim:
            model = replace(model, rim_doubt=0)
        with blaming(self.inputs.flair):
            probability = segment_wmh(flair, load_labels(self.inputs.regions), model, self.inputs.num_threads)
        threshold, strictness = self.optional("threshold") or model.threshold, self.inputs.strictness
        probability = probability.with_data(stricter(probability.data, strictness))
        findings = Findings(details={"wmh_model": model.version, "wmh_threshold": threshold})
        members = len(model.lesions.networks)
        networks = f"an ensemble of {members} residual U-Nets" if members > 1 else "a residual U-Net"
        findings.methods.append(
            "WMH were segmented on the FLAIR by a two-stage network after Gibson et al. (2024): a regional "
            f"map, then {networks} (model {model.version}), thresholded at {threshold}"
            + (f" after {strictness:g} was taken off its log odds." if strictness else ".")
            + " Small caps and thin bands along the ventricles were taken for normal." * bool(model.rim_doubt)
        )
        if spikes := remove_spikes(flair.data, flair.spacing)[1]:
            findings.notes.append(
                f"The FLAIR is striped: {spikes} k-space spike(s) were removed for the network."
            )
        mask = sized_mask(probability, probability.data >= threshold, self.inputs.min_size_mm3, findings)
        return {
            "probability": save_volume(probability, folder / "probability.nii.gz"),
            "mask": save_volume(mask, folder / "mask.nii.gz"),
            "findings": findings.save(folder / "findings.json"),
        }


class _InfarctInputs(_NetworkInputs):
    regions = File(exists=True, desc="without it nothing is looked for, and the marker is n/a")
    excluded = traits.Bool(False, usedefault=True, desc="whether the candidates are kept out of the markers")


class _InfarctOutputs(TraitedSpec):
    mask = File(exists=True, desc="undefined if nothing was looked for")
    findings = File(exists=True)


class FindInfarcts(_NetworkStep):
    """Candidates for infarcts and tumours. `model` is a model's folder, or None for the shipped one."""

    input_spec = _InfarctInputs
    output_spec = _InfarctOutputs
    revision = 2

    def compute(self, folder: Path) -> dict[str, Any]:
        inputs, model = self.inputs, load_model(self.inputs.manifest)
        if inputs.excluded:
            require_infarct_network(model, inputs.manifest)
        if model.infarcts is None or not self.optional("regions"):
            return {"findings": Findings({"possible_infarct_ml": None}).save(folder / "findings.json")}
        flair, regions = load_volume(inputs.flair), load_labels(inputs.regions)
        with blaming(inputs.flair):
            probability = infarct_probability(flair, regions, model.infarcts, inputs.num_threads)
        found = candidates(probability, regions)
        volume_ml = found.sum() * flair.voxel_ml
        fate = "were excluded from the markers" if inputs.excluded else "were flagged, and not excluded"
        method = (
            "Candidates for infarcts and tumours, from a U-Net trained on simulated ones "
            f"(model {model.version}), {fate}."
        )
        findings = Findings({"possible_infarct_ml": volume_ml}, methods=[method])
        if found.any():
            consequence = (
                "It is left out of the markers. Check its outline."
                if inputs.excluded
                else "What is bright in it may count as WMH. Check its outline, then give a lesion mask "
                "or pass --infarcts exclude."
            )
            findings.flags["possible_infarct"] = (
                f"{volume_ml:.1f} ml of the FLAIR looks like an infarct or a tumour. {consequence}"
            )
        return {
            "mask": save_like(found, inputs.flair, folder / "mask.nii.gz"),
            "findings": findings.save(folder / "findings.json"),
        }

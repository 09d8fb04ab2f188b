"""Interfaces that give a WMH mask: from the mixture model, or from the user."""

from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, TraitedSpec, traits
from numpy.typing import NDArray

from smallvessel.algorithms.cnn.tidying import drop_small
from smallvessel.algorithms.image.volume import Volume
from smallvessel.algorithms.wmh.combination import MIXTURE_SHARE, combine, disagreement
from smallvessel.algorithms.wmh.gmm import THRESHOLD, MixtureSegmentation, segment_with_mixture
from smallvessel.algorithms.wmh.mixture import WHITE
from smallvessel.algorithms.wmh.scores import LESION
from smallvessel.interfaces.base import Step, StepInputs
from smallvessel.interfaces.io.images import load_compact, load_labels, load_mask, load_volume, save_volume
from smallvessel.interfaces.io.masks import load_wmh_labels, require_grid
from smallvessel.interfaces.publishing.findings import Findings


class SegmentationOutputs(TraitedSpec):
    mask = File(exists=True)
    probability = File(exists=True)
    findings = File(exists=True)


def sized_mask(scan: Volume, found: NDArray[np.bool_], min_size_mm3: float, findings: Findings) -> Volume:
    """`found` on the scan's grid, without the lesions that are too small. The methods say so."""
    if min_size_mm3:
        findings.methods.append(f"Lesions of under {min_size_mm3:g} mm³ were dropped.")
    return scan.with_data(drop_small(found, scan.spacing, min_size_mm3))


class _MixtureInputs(StepInputs):
    flair = File(exists=True, mandatory=True, desc="bias-corrected")
    t1w = File(exists=True)
    tissues = File(exists=True, mandatory=True)
    structures = File(exists=True, mandatory=True)
    priors = File(exists=True, mandatory=True)
    lesion_mask = File(exists=True, desc="what to leave out of the fit")
    threshold = traits.Float(THRESHOLD, usedefault=True)
    min_size_mm3 = traits.Float(0, usedefault=True)


class SegmentMixture(Step):
    input_spec = _MixtureInputs
    output_spec = SegmentationOutputs

    def compute(self, folder: Path) -> dict[str, Any]:
        inputs, t1w = self.inputs, self.optional("t1w")
        flair = load_volume(inputs.flair)
        found = segment_with_mixture(
            flair,
            t1w and load_volume(t1w),
            load_labels(inputs.tissues).data,
            load_labels(inputs.structures).data,
            load_compact(inputs.priors, series=True).data / np.float32(255),
            inputs.settings,
            inputs.threshold,
            inputs.seed,
            load_mask(inputs.lesion_mask).data if self.optional("lesion_mask") else None,
        )
        findings = Findings(details={"mixture": _describe_mixture(found)})
        findings.methods.append(
            f"WMH were segmented on the {'T1w and ' * found.used_t1w}FLAIR as outliers of a Gaussian mixture "
            f"chosen by BIC (BaMoS; Sudre et al., 2015), at a probability of {inputs.threshold:g}, and false "
            "positives were removed by anatomy."
        )
        if t1w and not found.used_t1w:
            findings.notes.append("The T1w misses part of the brain, so the mixture used the FLAIR alone.")
        mask = sized_mask(flair, found.mask, inputs.min_size_mm3, findings)
        return {
            "mask": save_volume(mask, folder / "mask.nii.gz"),
            "probability": save_volume(flair.with_data(found.probability), folder / "probability.nii.gz"),
            "findings": findings.save(folder / "findings.json"),
        }


def _describe_mixture(found: MixtureSegmentation) -> dict[str, Any]:
    """The FLAIR's histogram and Gaussians, in log multiples of normal white matter."""
    fit = found.fit
    density, edges = np.histogram(np.log(fit.flair[fit.flair > 0]), np.linspace(-3, 1.2, 169), density=True)
    white = fit.mixture.pooled(False, WHITE).gaussian[0][0]
    gaussians = [
        [c.tissue, c.outlier, mass, c.gaussian[0][0] - white, np.sqrt(c.gaussian[1][0, 0])]
        for c, mass in zip(fit.mixture.components, fit.masses, strict=True)
        if c.mean is not None
    ]
    return {"range": edges[[0, -1]], "density": density.round(4), "gaussians": gaussians}


class _ImportInputs(StepInputs):
    mask = File(exists=True, mandatory=True)
    flair = File(exists=True, mandatory=True)


class ImportMask(Step):
    input_spec = _ImportInputs
    output_spec = SegmentationOutputs

    def compute(self, folder: Path) -> dict[str, Any]:
        labels, flair = load_wmh_labels(self.inputs.mask), load_volume(self.inputs.flair)
        require_grid(labels.grid, self.inputs.mask, flair.grid, self.inputs.flair)
        findings = Findings(methods=["WMH masks were supplied by the user."])
        return {
            "mask": save_volume(flair.with_data(labels.data == LESION), folder / "mask.nii.gz"),
            "findings": findings.save(folder / "findings.json"),
        }


class _CombineInputs(StepInputs):
    gmm_mask = File(exists=True, mandatory=True)
    gmm_probability = File(exists=True, mandatory=True)
    cnn_mask = File(exists=True, mandatory=True)
    cnn_probability = File(exists=True, mandatory=True)
    cnn_findings = File(exists=True, mandatory=True)
    lesion_mask = File(exists=True, desc="where the methods need not agree")
    threshold = traits.Float(THRESHOLD, usedefault=True)
    min_size_mm3 = traits.Float(0, usedefault=True)


class CombineMethods(Step):
    input_spec = _CombineInputs
    output_spec = SegmentationOutputs
    revision = 3

    def compute(self, folder: Path) -> dict[str, Any]:
        inputs = self.inputs
        network, mixture = load_mask(inputs.cnn_mask), load_mask(inputs.gmm_mask)
        counted = ~load_mask(inputs.lesion_mask).data if self.optional("lesion_mask") else True
        value, flags = disagreement(network.data & counted, mixture.data & counted, network.voxel_ml)
        own_threshold = Findings.load(inputs.cnn_findings).details["wmh_threshold"]
        first, second = (load_volume(path).data for path in (inputs.cnn_probability, inputs.gmm_probability))
        probability = combine(first, own_threshold, second)
        method = (
            "The final WMH mask is where the weighted mean of the "
            f"network's probability ({1 - MIXTURE_SHARE:g}, its threshold moved to 0.5) and the mixture's "
            f"({MIXTURE_SHARE:g}) reaches {inputs.threshold:g}."
        )
        findings = Findings({"wmh_method_disagreement": value}, flags, methods=[method])
        mask = sized_mask(network, probability >= inputs.threshold, inputs.min_size_mm3, findings)
        return {
            "mask": save_volume(mask, folder / "mask.nii.gz"),
            "probability": save_volume(network.with_data(probability), folder / "probability.nii.gz"),
            "findings": findings.save(folder / "findings.json"),
        }

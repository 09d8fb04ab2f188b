"""The step that takes the lesions which raters marked out of a WMH mask."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, TraitedSpec, traits
from scipy import ndimage

from smallvessel.algorithms.errors import InputError
from smallvessel.algorithms.image.morphology import FULLY_CONNECTED
from smallvessel.algorithms.wmh.lesions import lesions_at, mask_digest
from smallvessel.interfaces.base import Step, StepInputs
from smallvessel.interfaces.io.images import load_mask, load_volume, save_like, save_volume
from smallvessel.interfaces.io.messages import some
from smallvessel.interfaces.io.ratings import Clicks
from smallvessel.interfaces.publishing.findings import Findings
from smallvessel.interfaces.review.results import FALSE_LESION, INFARCT

_LAPSED = (
    "Lesions that a rater marked on an earlier WMH mask were not applied, since the mask has changed. "
    "Review it again."
)


class _Inputs(StepInputs):
    clicks = traits.List(traits.Instance(Clicks), mandatory=True, desc="for each mask that was rated")
    mask = File(exists=True, mandatory=True)
    probability = File(exists=True)
    lesion_mask = File(exists=True, desc="the user's excluded lesions, which the rater did not see as WMH")
    original = File(exists=True, mandatory=True, desc="the FLAIR as given, whose header `removed` takes")


class _Outputs(TraitedSpec):
    mask = File(exists=True)
    probability = File(exists=True)
    infarcts = File(exists=True)
    removed = File(exists=True, desc="FALSE_LESION and INFARCT")
    findings = File(exists=True)


class ApplyClicks(Step):
    """Only clicks on this very mask count: in another, the same voxel may belong to another lesion."""

    input_spec = _Inputs
    output_spec = _Outputs

    def compute(self, folder: Path) -> dict[str, Any]:
        wmh, excluded = load_mask(self.inputs.mask), self.optional("lesion_mask")
        seen = wmh.data & ~load_mask(excluded).data if excluded else wmh.data
        digest, probability = mask_digest(seen), self.optional("probability")
        clicks = next((one for one in self.inputs.clicks if one.mask == digest), None)
        findings = Findings(notes=[_LAPSED] * any(one is not clicks for one in self.inputs.clicks))
        outputs = {"mask": self.inputs.mask, "probability": probability}
        if not clicks:
            return outputs | {"findings": findings.save(folder / "findings.json")}
        (false, astray), (infarcts, more) = (
            lesions_at(seen, at) for at in (clicks.false_lesions, clicks.infarcts)
        )
        if astray or more:
            cause = f"the ratings mark {some(astray + more)}, where this WMH mask has no lesion"
            raise InputError(
                cause, "Mark the lesions in review.html, and give --ratings again", self.inputs.original
            )
        labels = np.select([infarcts, false], [INFARCT, FALSE_LESION]).astype(np.uint8)
        kept = wmh.data & (labels == 0)
        if probability:
            # With its fringe, which is under the threshold here but counts when visits are compared.
            gone = ndimage.binary_dilation(labels > 0, FULLY_CONNECTED) & ~kept
            rest = wmh.with_data(load_volume(probability).data * ~gone)
            outputs["probability"] = save_volume(rest, folder / "probability.nii.gz")
        if infarcts.any():
            outputs["infarcts"] = save_volume(wmh.with_data(infarcts), folder / "infarcts.nii.gz")
        false_ml, infarct_ml = ((labels == kind).sum() * wmh.voxel_ml for kind in (FALSE_LESION, INFARCT))
        findings.notes.append(
            f"In review, {false_ml:.3g} ml of false lesions and {infarct_ml:.3g} ml of infarcts were taken "
            "out of the WMH."
        )
        findings.methods.append(
            "Lesions that a rater marked as false or as infarcts were taken out of the WMH."
        )
        findings.details["review"] = asdict(clicks)
        return outputs | {
            "mask": save_volume(wmh.with_data(kept), folder / "mask.nii.gz"),
            "removed": save_like(labels, self.inputs.original, folder / "removed.nii.gz"),
            "findings": findings.save(folder / "findings.json"),
        }

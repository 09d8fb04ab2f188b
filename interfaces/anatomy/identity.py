"""The interface that finds, among a subject's published visits, those that are another person's."""

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, TraitedSpec, traits

from smallvessel.algorithms.anatomy.identity import Visit, likeness, strangers
from smallvessel.interfaces.base import Step, StepInputs
from smallvessel.interfaces.io.images import load_mask, load_volume, load_warp
from smallvessel.interfaces.publishing.findings import Findings


class _IdentityInputs(StepInputs):
    names = traits.List(traits.Str, mandatory=True, desc="of the visits")
    scans = traits.List(
        traits.Dict(traits.Str, File(exists=True)), mandatory=True, desc="each's, by contrast"
    )
    brain_masks = traits.List(File(exists=True), mandatory=True)
    to_templates = traits.List(File(exists=True), mandatory=True)


class _IdentityOutputs(TraitedSpec):
    findings = traits.List(File(exists=True), desc="for each visit")


class CheckIdentity(Step):
    input_spec = _IdentityInputs
    output_spec = _IdentityOutputs

    def compute(self, folder: Path) -> dict[str, Any]:
        inputs = self.inputs

        @cache
        def load(number: int, contrast: str) -> Visit:
            scan, brain = load_volume(inputs.scans[number][contrast]), load_mask(inputs.brain_masks[number])
            return Visit(scan, brain, load_warp(inputs.to_templates[number]))

        def compare(first: int, second: int) -> float:
            shared = sorted(inputs.scans[first].keys() & inputs.scans[second].keys())
            return likeness(load(first, shared[0]), load(second, shared[0])) if shared else np.nan

        findings = [Findings() for _ in inputs.names]
        for number, others in strangers(len(findings), compare).items():
            findings[number].flags["another_person"] = (
                f"The folds of the brain in {inputs.names[number]} do not match those in "
                f"{', '.join(inputs.names[other] for other in others)}. "
                "Check that these visits are of one person, and that none is mirrored."
            )
        return {"findings": [found.save(folder / f"findings{n}.json") for n, found in enumerate(findings)]}

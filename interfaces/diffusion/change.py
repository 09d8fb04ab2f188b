"""The diffusion columns of a person's table of change, from their visits' published maps."""

from collections.abc import Mapping
from math import isclose
from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, TraitedSpec, traits

from smallvessel.algorithms.change.protocol import sidecar_flags
from smallvessel.algorithms.diffusion.longitudinal import (
    LEAST_SHARE,
    LOWEST_CORRELATION,
    SharedSkeleton,
    measure_together,
)
from smallvessel.interfaces.base import Step, StepInputs
from smallvessel.interfaces.change.pairs import PairFindings, save_pairs
from smallvessel.interfaces.diffusion.visits import load_scan, load_tensor_visit
from smallvessel.interfaces.io.diffusion_template import load_skeleton, load_target
from smallvessel.interfaces.io.images import load_mask
from smallvessel.interfaces.publishing.findings import Findings

_HOW_IT_WAS_MADE = ("dwi_directions", "dwi_preprocessing", "dwi_distortion_correction")
_OF_FREE_WATER = ("free_water_method", "free_water_shells")
# A session's own markers that say whether its maps can be used, and what they compare with.
SESSION_MARKERS = ("skeleton_md", "tensor_b_value", *_HOW_IT_WAS_MADE, *_OF_FREE_WATER)
_MARKERS = ("psmd", "skeleton_md", "skeleton_fa", "skeleton_free_water")
_B_TOLERANCE = 0.05
_METHOD = (
    "For change in diffusion, a person's visits were registered to their mean, given the same blur and "
    "noise, and read at one projection onto the skeleton, over the voxels that were measured at every visit."
)


class _Outputs(TraitedSpec):
    pairs = File(exists=True)


class _Inputs(StepInputs):
    visits = traits.Dict(
        traits.Str, traits.Dict(traits.Str, File(exists=True)), desc="tensor_files, by label"
    )
    facts = traits.Dict(mandatory=True, desc="by label: SESSION_MARKERS, and some of the DWI's sidecar")
    pairs = traits.List(traits.List(traits.Str), mandatory=True, desc="the earlier label and the later")
    harmonized = traits.Bool(False, usedefault=True)
    skeleton = File(exists=True, desc="the user's, in template space")
    excluded = traits.List(File(exists=True), usedefault=True, desc="in template space, of other visits")


class CompareDiffusion(Step):
    """PSMD and the skeleton's means at both visits of each pair."""

    input_spec = _Inputs
    output_spec = _Outputs
    revision = 2

    def compute(self, folder: Path) -> dict[str, Any]:
        # A slab that was too thin for its own markers would cut down every other visit's.
        labels = sorted(
            label for label in self.inputs.visits if self.inputs.facts[label]["skeleton_md"] is not None
        )
        shared = self._project(labels) if len(labels) > 1 else None
        pairs = [
            PairFindings(
                earlier, later, self._compare(earlier, later, labels, shared), self.inputs.harmonized
            )
            for earlier, later in self.inputs.pairs
        ]
        return {"pairs": save_pairs(folder / "pairs.json", pairs)}

    def _project(self, labels: list[str]) -> SharedSkeleton:
        files = [self.inputs.visits[label] for label in labels]
        visits, scans = list(map(load_tensor_visit, files)), map(load_scan, files)
        skeleton, excluded = load_skeleton(self.optional("skeleton")), map(load_mask, self.inputs.excluded)
        return measure_together(visits, scans, load_target(), skeleton, excluded, self.inputs.num_threads)

    def _compare(
        self, earlier: str, later: str, labels: list[str], shared: SharedSkeleton | None
    ) -> Findings:
        findings = Findings({f"{name}_{end}": None for name in _MARKERS for end in ("from", "to", "change")})
        if lacking := [f"ses-{label}" for label in (earlier, later) if label not in labels]:
            findings.notes.append(
                f"Diffusion markers are n/a at {' and '.join(lacking)}, so they are not compared."
            )
            return findings
        assert shared is not None
        findings.markers["skeleton_shared_share"] = shared.measured_share
        if shared.measured_share < LEAST_SHARE:
            reason = (
                f"Only {shared.measured_share:.0%} of the skeleton was measured at every visit, so diffusion "
                "is not compared."
            )
            return Findings.merge([findings, Findings(flags={"dwi_little_overlap": reason}, notes=[reason])])
        first, second = self.inputs.facts[earlier], self.inputs.facts[later]
        numbers = labels.index(earlier), labels.index(later)
        before, after = map(shared.markers, numbers)
        if any(first[key] != second[key] for key in _OF_FREE_WATER):
            before.pop("skeleton_free_water", None)
            findings.notes.append("Free water comes from other shells at each visit, so it is not compared.")
        for name in before.keys() & after.keys():
            ends = {"from": before[name], "to": after[name], "change": after[name] - before[name]}
            findings.markers |= {f"{name}_{end}": value for end, value in ends.items()}
        findings.markers["dwi_visit_correlation"] = correlation = shared.correlation(*numbers)
        if correlation < LOWEST_CORRELATION:
            findings.flags["dwi_poor_alignment"] = (
                f"The visits' FA on the skeleton correlates at only {correlation:.2f}. Check both scans, and "
                "that they are of one person."
            )
        if differences := _differences(first, second):
            findings.flags["dwi_protocol_changed"] = f"The DWIs differ: {'; '.join(differences)}."
        findings.methods.append(_METHOD)
        return findings


def _differences(first: Mapping[str, Any], second: Mapping[str, Any]) -> list[str]:
    found = [text for texts in sidecar_flags(first, second).values() for text in texts]
    changed = [name for name in _HOW_IT_WAS_MADE if first[name] != second[name]]
    if not isclose(first["tensor_b_value"], second["tensor_b_value"], rel_tol=_B_TOLERANCE):
        changed.append("tensor_b_value")
    return found + [f"{name} goes from {first[name]} to {second[name]}" for name in changed]

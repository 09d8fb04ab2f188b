"""The interface that compares the FLAIRs of two visits."""

from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, TraitedSpec, traits

from smallvessel.algorithms.anatomy import identity
from smallvessel.algorithms.change.comparison import Comparison, compare_visits
from smallvessel.algorithms.change.lesions import Change
from smallvessel.algorithms.change.maps import common_labels, draw_change, in_template, measured_in
from smallvessel.algorithms.change.space import Visits
from smallvessel.algorithms.image.volume import Volume
from smallvessel.interfaces.base import Step, StepInputs
from smallvessel.interfaces.change.pairs import PairFindings, save_pairs
from smallvessel.interfaces.change.visits import load_visit
from smallvessel.interfaces.io.images import load_mask, save_like, save_volume
from smallvessel.interfaces.io.template import template_volume
from smallvessel.interfaces.publishing.findings import Findings

CHANGE_NAMES = {int(kind): kind.name.lower() for kind in Change}
_METHODS = [
    "Each pair of FLAIRs was aligned in its halfway space (Reuter et al., 2012), affinely and by a smooth "
    "symmetric warp, and matched in resolution, bias (Lewis and Fox, 2004) and contrast.",
    "WMH change is the difference of the aligned scans, in and beside either visit's WMH, where it stands "
    "out of that pair's noise.",
    "Atrophy is the warp's Jacobian plus the remaining boundary shift (Freeborough and Fox, 1997), with the "
    "scanner's scaling taken from the skull.",
]


class _CompareInputs(StepInputs):
    sessions = traits.List(traits.Str, mandatory=True, desc="the earlier label and the later")
    earlier = traits.Dict(traits.Str, File(exists=True), mandatory=True, desc="from visit_files")
    later = traits.Dict(traits.Str, File(exists=True), mandatory=True)
    sidecars = traits.List(traits.Dict, mandatory=True, desc="what each FLAIR's says of scanner and protocol")


class _CompareOutputs(TraitedSpec):
    pairs = File(exists=True)
    labels = File(exists=True, desc="on the later FLAIR's grid")
    template_labels = File(exists=True)
    earlier_labels = File(exists=True, desc="on the earlier FLAIR's grid")
    measured = File(exists=True, desc="on the earlier FLAIR's grid: where change could be seen")
    halfway_labels = File(exists=True)
    halfway_earlier = File(exists=True)
    halfway_later = File(exists=True)


class CompareFlairs(Step):
    """The images stay undefined for visits that hardly overlap."""

    input_spec = _CompareInputs
    output_spec = _CompareOutputs
    revision = 5

    def compute(self, folder: Path) -> dict[str, Any]:
        visits = load_visit(self.inputs.earlier), load_visit(self.inputs.later)
        found = compare_visits(visits, self.inputs.sidecars)
        volumes = {
            f"wmh_{end}_ml": np.count_nonzero(visit.wmh) * visit.flair.voxel_ml
            for end, visit in zip(("from", "to"), visits, strict=True)
        }
        findings = Findings(
            volumes | found.markers, found.flags | self._identity(visits), found.notes, _METHODS
        )
        earlier, later = self.inputs.sessions
        pairs = save_pairs(folder / "pairs.json", [PairFindings(earlier, later, findings)])
        return {"pairs": pairs, **self._images(visits, found, folder)}

    def _identity(self, visits: Visits) -> dict[str, str]:
        heads = (
            identity.Visit(visit.flair, load_mask(files["brain"]), visit.to_template)
            for visit, files in zip(visits, (self.inputs.earlier, self.inputs.later), strict=True)
        )
        if identity.likeness(*heads) < identity.LOWEST_LIKENESS:
            return {
                "another_person": "The folds of the two brains do not match. Check whose scans these are."
            }
        return {}

    def _images(self, visits: Visits, found: Comparison, folder: Path) -> dict[str, Path]:
        if not found.pair or not found.lesions:
            return {}
        pair, about = found.pair, (visits, found.pair, found.lesions)
        labels = draw_change(*about, 1)
        native = {
            "labels": (labels, self.inputs.later),
            "earlier_labels": (draw_change(*about, 0), self.inputs.earlier),
            "measured": (measured_in(*about, 0), self.inputs.earlier),
        }
        shown = pair.scanned & (np.maximum(*(visit.icv for visit in pair.labels)) > 0)
        # Steps of 1/128 are below the noise, and keep the files small.
        first, second = (
            Volume(np.rint(image * shown * 128) / 128, pair.grid.affine) for image in pair.images
        )
        elsewhere = {
            "template_labels": in_template(labels, visits[1].to_template, template_volume("icv_mask")),
            "halfway_labels": common_labels(pair, found.lesions),
            "halfway_earlier": first,
            "halfway_later": second,
        }
        return {
            name: save_like(image.data, files["wmh"], folder / f"{name}.nii.gz")
            for name, (image, files) in native.items()
        } | {name: save_volume(image, folder / f"{name}.nii.gz") for name, image in elsewhere.items()}

"""The columns of a person's table of change that say what became WMH."""

from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, TraitedSpec, traits

from smallvessel.algorithms.anatomy.labels import Lobe, Tissue
from smallvessel.algorithms.change.lesions import GAINED
from smallvessel.algorithms.diffusion.incident_wmh import means_in_regions
from smallvessel.interfaces.base import Step, StepInputs
from smallvessel.interfaces.change.pairs import PairFindings, save_pairs
from smallvessel.interfaces.io.images import load_labels, load_mask, load_volume, load_warp
from smallvessel.interfaces.publishing.findings import Findings


class _Outputs(TraitedSpec):
    pairs = File(exists=True)


class _Inputs(StepInputs):
    sessions = traits.List(traits.Str, mandatory=True, desc="the earlier label and the later")
    harmonized = traits.Bool(False, usedefault=True)
    fa = File(exists=True, mandatory=True, desc="of the earlier visit, as are all the files")
    md = File(exists=True, mandatory=True)
    mask = File(exists=True, mandatory=True)
    from_anatomy = File(exists=True, mandatory=True)
    wmh = File(exists=True, mandatory=True)
    tissues = File(exists=True, mandatory=True)
    lobes = File(exists=True, mandatory=True)
    change = File(exists=True, desc="the change map; unset if the FLAIRs hardly overlap")
    measured = File(exists=True, desc="where change could be seen")


class IncidentWmh(Step):
    """The earlier visit's FA and MD where WMH later grew or appeared, and where white matter was spared."""

    input_spec = _Inputs
    output_spec = _Outputs

    def compute(self, folder: Path) -> dict[str, Any]:
        inputs, pairs = self.inputs, []
        if self.optional("change"):
            change = load_labels(inputs.change)
            white = load_labels(inputs.tissues).data == Tissue.WHITE_MATTER
            white &= load_labels(inputs.lobes).data != Lobe.INFRATENTORIAL
            spared = (
                white & load_mask(inputs.measured).data & (change.data == 0) & ~load_mask(inputs.wmh).data
            )
            regions = {"incident_wmh": np.isin(change.data, GAINED), "spared_wm": spared}
            means = means_in_regions(
                load_volume(inputs.fa),
                load_volume(inputs.md),
                load_mask(inputs.mask).data,
                load_warp(inputs.from_anatomy),
                {name: change.with_data(region) for name, region in regions.items()},
            )
            earlier, later = inputs.sessions
            pairs.append(PairFindings(earlier, later, Findings(means), inputs.harmonized))
        return {"pairs": save_pairs(folder / "pairs.json", pairs)}

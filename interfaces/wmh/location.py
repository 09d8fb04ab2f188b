"""The interface that says where the WMH lie."""

from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, TraitedSpec

from smallvessel.algorithms.wmh.location import Specks, regional_volumes, tract_loads
from smallvessel.interfaces.base import Step, StepInputs
from smallvessel.interfaces.io.files import plain
from smallvessel.interfaces.io.images import load_labels, load_mask, load_warp
from smallvessel.interfaces.io.tables import write_tsv
from smallvessel.interfaces.io.template import load_tracts, template_volume
from smallvessel.interfaces.publishing.findings import Findings


class _LocateInputs(StepInputs):
    mask = File(exists=True, mandatory=True)
    excluded_mask = File(exists=True)
    tissues = File(exists=True, mandatory=True)
    structures = File(exists=True, mandatory=True)
    to_template = File(exists=True, mandatory=True)
    from_template = File(exists=True, mandatory=True)


class _LocateOutputs(TraitedSpec):
    tracts = File(exists=True)
    findings = File(exists=True)


class LocateWMH(Step):
    input_spec = _LocateInputs
    output_spec = _LocateOutputs

    def compute(self, folder: Path) -> dict[str, Any]:
        inputs, lesions = self.inputs, self.optional("excluded_mask")
        wmh, from_template = load_mask(inputs.mask), load_warp(inputs.from_template)
        excluded = load_mask(lesions).data if lesions else np.zeros(wmh.shape, bool)
        markers = regional_volumes(
            Specks.of(wmh, from_template),
            load_labels(inputs.structures),
            template_volume("structures"),
            template_volume("territories"),
        )
        icv = load_mask(inputs.tissues).data
        rows = tract_loads(wmh, icv, excluded, load_tracts(), from_template, load_warp(inputs.to_template))
        findings = Findings(
            markers,
            methods=[
                "WMH were located by the tracts of the HCP1065 atlas (Yeh, 2022), which derives from scans "
                "of the Human Connectome Project, and by the Johns Hopkins atlas of arterial territories."
            ],
            details={"wmh_tract_shares": plain({row["tract"]: round(row["wmh_share"], 4) for row in rows})},
        )
        return {
            "tracts": write_tsv(folder / "tracts.tsv", rows),
            "findings": findings.save(folder / "findings.json"),
        }

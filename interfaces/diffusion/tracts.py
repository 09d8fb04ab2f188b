"""The table of diffusion values by tract."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, TraitedSpec

from smallvessel.algorithms.diffusion.skeleton import usable_tissue
from smallvessel.algorithms.diffusion.tract_means import scanned_shares, tract_means
from smallvessel.interfaces.base import Step
from smallvessel.interfaces.diffusion.free_water import WATER_MAPS, load_water_maps
from smallvessel.interfaces.diffusion.regions import load_excluded
from smallvessel.interfaces.diffusion.tensor import MapInputs
from smallvessel.interfaces.io.images import load_mask, load_volume, load_warp
from smallvessel.interfaces.io.tables import write_tsv
from smallvessel.interfaces.io.template import load_tracts, template_volume
from smallvessel.interfaces.publishing.findings import Findings


class _Inputs(MapInputs):
    to_template = File(exists=True, mandatory=True)
    from_template = File(exists=True, mandatory=True)


class _Outputs(TraitedSpec):
    table = File(desc="a row for each tract")
    findings = File()


class TractMeans(Step):
    """FA, MD and free water in each tract. `settings` is the share of a tract that must have been scanned."""

    input_spec = _Inputs
    output_spec = _Outputs

    def compute(self, folder: Path) -> dict[str, Any]:
        maps = {"fa": load_volume(self.inputs.fa), "md": load_volume(self.inputs.md), **load_water_maps(self)}
        brain, atlas, prior = load_mask(self.inputs.mask), load_tracts(), template_volume("WM")
        tissue = brain.with_data(usable_tissue(maps["md"], brain.data) & ~load_excluded(self, brain.grid))
        tracts = tract_means(maps, tissue, atlas, prior, load_warp(self.inputs.from_template))
        shares = scanned_shares(brain, atlas, prior, load_warp(self.inputs.to_template))
        rows = [
            {"tract": tract.name, "volume_ml": round(tract.volume_ml, 3), "measured_share": round(share, 3)}
            | dict.fromkeys(("fa", "md", *WATER_MAPS))
            | (tract.means if share >= self.inputs.settings else {})
            for tract, share in zip(tracts, shares, strict=True)
        ]
        findings = Findings(
            methods=[
                f"Maps were averaged in the white matter of the {len(rows)} tracts of the HCP1065 atlas "
                "(Yeh, 2022)."
            ]
        )
        if cut := int((shares < self.inputs.settings).sum()):
            findings.notes.append(f"{cut} tracts lie partly outside the DWI, and their means are n/a.")
        return {
            "table": write_tsv(folder / "tracts.tsv", rows),
            "findings": findings.save(folder / "findings.json"),
        }

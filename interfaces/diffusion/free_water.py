"""The free-water fit, and its maps as the steps that average them need them."""

from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, TraitedSpec

from smallvessel.algorithms.diffusion import free_water
from smallvessel.algorithms.diffusion.gradients import SHELL_GAP, Gradients
from smallvessel.algorithms.image.volume import Volume
from smallvessel.interfaces.base import Step, StepInputs
from smallvessel.interfaces.diffusion.normalization import DwiInputs
from smallvessel.interfaces.io.gradients import load_dwi
from smallvessel.interfaces.io.images import load_mask, load_volume, save_volume
from smallvessel.interfaces.publishing.findings import Findings

WATER_MAPS = ("free_water", "tissue_fa", "tissue_md")


class WaterInputs(StepInputs):
    free_water = File(exists=True)
    tissue_fa = File(exists=True)
    tissue_md = File(exists=True)


def load_water_maps(step: Step) -> dict[str, Volume]:
    """Those of a step's WaterInputs that are set. The tissue's maps are NaN where there is next to none."""
    maps = {name: load_volume(path) for name in WATER_MAPS if (path := step.optional(name))}
    if "tissue_md" in maps:
        fitted = maps["tissue_md"].data > 0
        for name in ("tissue_fa", "tissue_md"):
            maps[name] = maps[name].with_data(np.where(fitted, maps[name].data, np.nan))
    return maps


class _Outputs(TraitedSpec):
    free_water = File()
    tissue_fa = File(desc="unset for a single shell")
    tissue_md = File(desc="unset for a single shell")
    findings = File()


class FitFreeWater(Step):
    input_spec = DwiInputs
    output_spec = _Outputs
    revision = 2

    def compute(self, folder: Path) -> dict[str, Any]:
        dwi, gradients = load_dwi(self.inputs.dwi, self.inputs.bval, self.inputs.bvec)
        mask = load_mask(self.inputs.mask).data
        fit = free_water.fit_free_water(dwi, gradients, mask, self.inputs.num_threads)
        maps = zip(WATER_MAPS, (fit.fraction, fit.tissue_fa, fit.tissue_md), strict=True)
        files = {name: save_volume(volume, folder / f"{name}.nii.gz") for name, volume in maps if volume}
        return {**files, "findings": _findings(fit, gradients).save(folder / "findings.json")}


def _nominal(b: float) -> str:
    """Rounded, so that one protocol has one name on every scanner."""
    return f"{round(b / SHELL_GAP) * SHELL_GAP:.0f}"


def _findings(fit: free_water.FreeWater, gradients: Gradients) -> Findings:
    shells, used = gradients.shells(), [_nominal(b) for b in fit.b_values]
    findings = Findings(
        markers={
            "dwi_shells": " ".join(f"{_nominal(shell.b)}x{len(shell.indices)}" for shell in shells),
            "free_water_method": fit.method,
            "free_water_shells": "b" + "+".join(used),
        }
    )
    if fit.method == free_water.MULTI_SHELL:
        findings.methods.append(
            f"Free water and a tissue tensor were fitted to b = {', '.join(used)} s/mm² (after Hoy et al., "
            "2014), allowing for the noise floor and with a local prior on the tissue's MD."
        )
        return findings
    findings.methods.append(
        f"The free-water fraction was the share of the signal at b = {', '.join(used)} s/mm² that leaves "
        f"the tissue an MD of {free_water.FIXED_TISSUE_MD:g} × 10⁻³ mm²/s, after the MarkVCID kit."
    )
    if len(shells) > 1:
        findings.notes.append(
            f"Free water comes from the single-shell fit. The shells (b = "
            f"{', '.join(_nominal(shell.b) for shell in shells)}) are too close, too high or too sparse for "
            f"two compartments, which need two from b = {free_water.LOWEST_B:.0f} to "
            f"{free_water.HIGHEST_B:.0f}, {free_water.FAR_ENOUGH_B:.0f} or more apart and in a ratio of "
            f"{free_water.FAR_ENOUGH_RATIO:g} or more."
        )
    return findings

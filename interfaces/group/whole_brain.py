"""Sites compared at every voxel of the brain, in FA and MD (de Brito Robalo et al., 2021)."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from smallvessel.algorithms.errors import InputError
from smallvessel.algorithms.image.resample import regrid, smooth
from smallvessel.algorithms.image.volume import Grid, Volume
from smallvessel.algorithms.stats.formula import Term, Variable
from smallvessel.algorithms.stats.mass_univariate import map_design
from smallvessel.algorithms.stats.study import adjusted, first_sessions
from smallvessel.algorithms.stats.tfce import Tfce
from smallvessel.interfaces.group.analysis import Analysis, Results
from smallvessel.interfaces.group.cohort import Cohort, Row, session_name
from smallvessel.interfaces.group.maps import write_tests
from smallvessel.interfaces.group.skeleton import MIN_MEASURED
from smallvessel.interfaces.io.diffusion_template import load_target
from smallvessel.interfaces.io.images import load_volume, load_warp

VOXEL_MM, SMOOTHING_MM = 3.0, 2.0  # the latter a Gaussian's SD
_PARAMETERS = ("fa", "md")


class WholeBrainSites(Analysis):
    """Each site's controls against the first site's; `settings` is a ModelSettings."""

    title = "whole brain of site against site"

    def analyse(self, cohort: Cohort, results: Results) -> None:
        if not any(row["_skeleton"] for row in cohort.rows):
            raise InputError("No session has tensor maps", "Run the participant level on diffusion scans")
        study, grid = cohort.study, regrid(load_target().channels.grid, VOXEL_MM)
        method = (
            f"Sites were compared in FA and MD throughout the brain, in template space at {VOXEL_MM:g} mm "
            f"after Gaussian smoothing (SD {SMOOTHING_MM:g} mm), with TFCE and family-wise correction by "
            f"{self.inputs.settings.permutation.permutations} permutations."
        )
        for harmonized, table, _ in cohort.variants():
            title = self.title + ", harmonized" * harmonized
            with results.omissions.attempt(title):
                controls, maps = study.comparable_sites(table[table["_skeleton"].map(bool)]), {}
                for at, row in first_sessions(controls).iterrows():
                    with results.omissions.attempt(title, session_name(row)):
                        maps[at] = _in_template(row, grid)
                controls = study.comparable_sites(controls.loc[list(maps)])
                for number, parameter in enumerate(_PARAMETERS):
                    name = f"sites_param-{parameter}" + "_desc-harmonized" * harmonized
                    values = {at: both[..., number] for at, both in maps.items()}
                    test = partial(self._test, values, grid, results.folder / "whole_brain" / name)
                    rows, covariates = adjusted(test, controls, (Variable(str(study.site), "C"),))
                    leading = {"parameter": parameter, "harmonized": harmonized, "adjusted_for": covariates}
                    results.add("whole_brain/whole_brain_sites", rows, method, **leading)

    def _test(
        self, maps: dict[int, NDArray], grid: Grid, prefix: Path, table: pd.DataFrame, terms: Sequence[Term]
    ) -> list[Row]:
        plan = map_design(table, terms)
        used = [maps[at] for at in table.index[plan.design.rows]]
        measured = np.asarray(sum(np.isfinite(image) * 1 for image in used))
        if not (mask := measured >= MIN_MEASURED * len(used)).any():
            raise InputError("No voxel is measured in nearly everyone", "Exclude partial scans")
        values, enhance = np.array([image[mask] for image in used]), Tfce(mask, extent=0.5, connectivity=1)
        return write_tests(
            plan, Volume(mask, grid.affine), values, self.inputs.settings.permutation, prefix, enhance
        )


def _in_template(row: pd.Series, grid: Grid) -> NDArray[np.float32]:
    """FA and MD along a fourth axis, smoothed within the brain, and NaN outside it."""
    folder, desc = (
        Path(next(iter(row["_skeleton"].values()))).parent,
        "desc-harmonized_" * bool(row["harmonized"]),
    )

    def published(ending: str) -> Path:
        if not (found := sorted(folder.glob(f"{session_name(row)}*_{ending}.nii.gz"))):
            raise InputError("These sessions lack their tensor maps or their warp", "Run them again")
        return found[0]

    fa, md = (load_volume(published(f"model-tensor_param-{name}_{desc}dwimap")) for name in _PARAMETERS)
    sums = smooth(fa.with_data(np.stack([fa.data, md.data, md.data > 0], -1)), SMOOTHING_MM)
    pulled = load_warp(published("from-dwi_to-MNI*_mode-image_xfm")).pull(sums, grid).data
    return pulled[..., :-1] / np.where(pulled[..., -1:] > 0.5, pulled[..., -1:], np.nan)

"""Voxelwise tests of skeleton FA and MD, with TFCE."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from smallvessel.algorithms.errors import InputError
from smallvessel.algorithms.image.volume import Grid, Volume
from smallvessel.algorithms.stats.derived import with_derived
from smallvessel.algorithms.stats.formula import Term, Variable, parse_formula
from smallvessel.algorithms.stats.mass_univariate import map_design
from smallvessel.algorithms.stats.study import Omissions, adjusted
from smallvessel.algorithms.stats.tfce import Tfce
from smallvessel.interfaces.group.analysis import Analysis, Results
from smallvessel.interfaces.group.circular import refuse_circular
from smallvessel.interfaces.group.cohort import Cohort, Row, session_name
from smallvessel.interfaces.group.maps import with_warnings, write_tests
from smallvessel.interfaces.io.sparse_images import load_sparse

# A session needs this share of the usual skeleton, and a voxel this share of the sessions. Every
# brain loses a few voxels to CSF, so among hundreds few would be measured in all.
MIN_COVERAGE = 0.8
MIN_MEASURED = 0.95


class _Skeletons:
    """One parameter's maps, at the voxels that are on anyone's skeleton; 0 where not measured."""

    def __init__(self, table: pd.DataFrame, parameter: str, omissions: Omissions) -> None:
        title, rows = f"skeleton {parameter.upper()}", {}
        grid: Grid | None = None
        count = 0  # of the voxels met so far; `column` numbers them, and is -1 elsewhere
        for at, row in table.iterrows():
            with omissions.attempt(title, session_name(row)):
                if not (path := row["_skeleton"].get(parameter)):
                    raise InputError("These sessions have no usable skeleton map", "See their reports")
                image = load_sparse(path)
                if grid is None:
                    grid, column = image.grid, np.full(image.grid.shape, -1, dtype=np.int32)
                if not grid.matches(image.grid):
                    raise InputError("The skeleton is on another grid than the first", "Use one skeleton")
                new = image.index[:, column[tuple(image.index)] < 0]
                column[tuple(new)] = np.arange(count, count := count + new.shape[1])
                rows[at] = np.zeros(count, dtype=np.float32)
                rows[at][column[tuple(image.index)]] = image.values
        if grid is None:
            raise InputError("No skeleton map can be read", "Run the participant level again")
        self.grid, self._column = grid, column
        self._values = np.zeros((len(rows), count), dtype=np.float32)
        for values, at in zip(self._values, rows, strict=True):
            values[: len(rows[at])] = rows[at]
        measured = self._values > 0
        usual = measured.mean(axis=0) >= 0.5
        enough = measured[:, usual].sum(axis=1) >= MIN_COVERAGE * max(usual.sum(), 1)
        self.table = table.loc[list(rows)].reset_index(drop=True)
        for _, row in self.table[~enough].iterrows():
            omissions.add(
                title, f"The map has under {MIN_COVERAGE:.0%} of the usual skeleton.", session_name(row)
            )
        self.table = self.table[enough]

    def shared(self, rows: pd.Index) -> tuple[Volume, NDArray]:
        """The voxels that nearly all these rows of `table` have, and their values, NaN in the gaps."""
        common = (self._values > 0)[rows].mean(axis=0) >= MIN_MEASURED
        if not common.any():
            raise InputError(
                "No voxel of the skeleton is measured in nearly everyone", "Exclude partial scans"
            )
        mask = np.append(common, False)[self._column]
        values = self._values[np.ix_(rows, self._column[mask])]
        values[values <= 0] = np.nan
        return Volume(mask, self.grid.affine), values


class SkeletonTests(Analysis):
    """Each model's first term, and each site against the first; `settings` is a ModelSettings."""

    title = "skeleton"

    def analyse(self, cohort: Cohort, results: Results) -> None:
        if not any(row["_skeleton"] for row in cohort.rows):
            raise InputError("No session has a skeleton map", "Run the participant level on diffusion scans")
        for harmonized, table, _ in cohort.variants():
            by_site = False
            with results.omissions.attempt("skeleton of site against site"):
                by_site = not cohort.study.comparable_sites(table).empty
            # Without a model only the controls' maps are needed.
            needed = table if self.inputs.settings.formulas else cohort.study.controls(table)
            for parameter in sorted({name for files in needed["_skeleton"] for name in files}):
                if by_site or self.inputs.settings.formulas:
                    with results.omissions.attempt(f"skeleton {parameter.upper()}"):
                        skeletons = _Skeletons(needed, parameter, results.omissions)
                        leading = {"parameter": parameter, "harmonized": harmonized}
                        self._test_all(skeletons, cohort, by_site, leading, results)

    def _test_all(
        self, skeletons: _Skeletons, cohort: Cohort, by_site: bool, leading: Row, results: Results
    ) -> None:
        settings, study = self.inputs.settings, cohort.study
        method = (
            "Skeleton maps were tested with TFCE (Smith and Nichols, 2009), with family-wise correction "
            f"by {settings.permutation.permutations} permutations (Winkler et al., 2014)."
        )
        entities = f"param-{leading['parameter']}" + "_desc-harmonized" * leading["harmonized"]

        def test(name: str, table: pd.DataFrame, terms: Sequence[Term]) -> list[Row]:
            plan = map_design(table, terms)
            mask, values = skeletons.shared(table.index[plan.design.rows])
            prefix = Path(results.folder, "skeleton", f"{name}_{entities}")
            return write_tests(plan, mask, values, settings.permutation, prefix, Tfce(mask.data))

        for number, formula in enumerate(map(parse_formula, settings.formulas), start=1):
            with results.omissions.attempt(f"skeleton in model {formula}"):
                refuse_circular("skeleton maps", formula.terms[0], cohort)
                table, terms = with_derived(skeletons.table, formula.variables), formula.map_terms()
                rows = with_warnings(test(f"model-{number}", table, terms), table, terms, study.site)
                results.add("skeleton/skeleton_tests", rows, method, model=str(formula), **leading)
        if by_site:
            with results.omissions.attempt("skeleton of site against site"):
                controls, term = study.comparable_sites(skeletons.table), (Variable(str(study.site), "C"),)
                rows, covariates = adjusted(lambda table, terms: test("sites", table, terms), controls, term)
                results.add("skeleton/skeleton_sites", rows, method, **leading, adjusted_for=covariates)

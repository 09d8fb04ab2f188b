"""The cohort's lesion masks: the probability model, each session against it, and voxelwise tests."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from nipype.interfaces.base import File, traits
from scipy import sparse

from smallvessel.algorithms.errors import InputError, blaming
from smallvessel.algorithms.stats.centiles import MIN_FOR_CENTILES
from smallvessel.algorithms.stats.derived import with_derived
from smallvessel.algorithms.stats.design import PERSON, level_names
from smallvessel.algorithms.stats.formula import Term, Variable, parse_formula, term_name
from smallvessel.algorithms.stats.lesion_inference import SMOOTHING_MM
from smallvessel.algorithms.stats.lesion_masks import Blocks, LesionMasks
from smallvessel.algorithms.stats.lesion_model import LesionModel, fit_lesion_model, model_people
from smallvessel.algorithms.stats.study import adjusted
from smallvessel.interfaces.group.analysis import Analysis, AnalysisInputs, AnalysisOutputs, Results
from smallvessel.interfaces.group.circular import refuse_circular
from smallvessel.interfaces.group.cohort import Cohort, session_name
from smallvessel.interfaces.group.maps import with_warnings, write_lesion_model, write_lesion_tests
from smallvessel.interfaces.io import lesion_model as lesion_files
from smallvessel.resources.template import SPACE

_MASKS = "masks.npz"
_FITS = {
    "paper": "by maximum likelihood",
    "penalised": "with a roughness penalty and knots chosen by cross-validation over people",
}


class _GatherInputs(AnalysisInputs):
    model = File(exists=True, desc="a lesion model whose grid to use")


class _GatherOutputs(AnalysisOutputs):
    masks = File(desc="the masks on the model's grid, and their rows in the cohort")


class GatherMasks(Analysis):
    """Read every mask once; `settings` is the model's voxel size in mm."""

    input_spec = _GatherInputs
    output_spec = _GatherOutputs
    title = "lesion maps"

    def compute(self, folder: Path) -> dict[str, Any]:
        np.savez(folder / _MASKS, rows=[])
        return {**super().compute(folder), "masks": folder / _MASKS}

    def analyse(self, cohort: Cohort, results: Results) -> None:
        table = cohort.with_masks()
        if table.empty:
            raise InputError("No session has a WMH mask in template space", "Run the wmh pipeline")
        for name in sorted(set(cohort.table()["_session"]) - set(table["_session"])):
            results.omissions.add(self.title, "These sessions have no WMH mask in template space.", name)
        blocks = lesion_files.load_model(self.inputs.model).blocks if self.optional("model") else None
        shares, missing = {}, []
        for at, row in table.iterrows():
            with results.omissions.attempt(self.title, session_name(row)), blaming(row["_mask"]):
                grid, index = lesion_files.lesion_voxels(row["_mask"])
                blocks = blocks or Blocks.of_size(grid, self.inputs.settings)
                gaps = excluded_shares(row["_excluded"], blocks)
                shares[at] = blocks.shares_at(grid, index)
                missing.append(gaps)
        if blocks and shares:
            masks = LesionMasks(
                blocks, *(sparse.vstack(rows, "csr") for rows in (list(shares.values()), missing))
            )
            if masks.gaps.nnz:
                results.methods.append("In lesion maps and their tests, excluded lesions counted as missing.")
            lesion_files.save_masks(masks, list(shares), results.folder.parent / _MASKS)


def excluded_shares(path: str | None, blocks: Blocks) -> sparse.csr_array:
    """One row: the share of each block that a session's excluded lesion covers."""
    if not isinstance(path, str):
        return blocks.shares_at(blocks.fine, np.empty((3, 0), dtype=np.intp))
    with blaming(path):
        return blocks.shares_at(*lesion_files.lesion_voxels(path))


class _LesionInputs(_GatherInputs):
    masks = File(exists=True, mandatory=True)


class FitLesionModel(Analysis):
    """Fit the model, or take the one given, and score every session; `settings` is a LesionMapSettings."""

    input_spec = _LesionInputs
    title = "lesion model"

    def analyse(self, cohort: Cohort, results: Results) -> None:
        if not (gathered := lesion_files.load_masks(self.inputs.masks)):
            return
        masks, table = gathered[0], cohort.table().loc[gathered[1]]
        fitted = np.zeros(len(table), dtype=bool)
        if self.optional("model"):
            model = lesion_files.load_model(self.inputs.model)
            method = f"Lesions were held against an earlier model of their probability by {model.covariate}."
        else:
            settings = self.inputs.settings
            rows, values, groups = model_people(table, settings.covariate, settings.by)
            fitted[rows] = True
            described = {"covariate": settings.covariate, "space": SPACE, "group_column": settings.by}
            model = fit_lesion_model(masks.select(rows), values, settings.model, groups=groups, **described)
            method = (
                f"Lesion probability was modelled on each person's first mask in {SPACE} space as a cubic "
                f"spline of position and {model.covariate} (Sundaresan et al., 2019), {_FITS[model.fit]}."
            )
        for name, content in write_lesion_model(model, results.folder / "lesions").items():
            results.add(f"lesions/{name}", content, method)
        for name, atlas in model.atlases.items():
            if atlas.centiles:
                results.methods.append(
                    "Centiles of lesion load came from a quantile regression of log volume."
                )
            else:
                results.omissions.add("centiles of WMH load", f"They need {MIN_FOR_CENTILES} people.", name)
        self._score(model, masks, table.assign(_fitted=fitted), results)

    def _score(self, model: LesionModel, masks: LesionMasks, table: pd.DataFrame, results: Results) -> None:
        needed = [model.covariate, *filter(None, [model.group_column])]
        gaps = masks.gaps
        for place, (_, row) in enumerate(table.iterrows()):
            with results.omissions.attempt(self.title, session_name(row)):
                if row[needed].isna().any():
                    raise InputError(f"These sessions have no {' or '.join(needed)}", "Fill it in")
                group = str(level_names(row[needed[1:]])[0]) if model.group_column else None
                scores = model.score(
                    masks.shares[[place]], row[model.covariate], group, missing=gaps[[place]]
                )
                session = row["session_id"] if isinstance(row["session_id"], str) else None
                start = {
                    PERSON: row[PERSON],
                    "session_id": session,
                    "group": group,
                    "in_model": row["_fitted"],
                }
                covariate = {"covariate": model.covariate, "value": row[model.covariate]}
                results.add("lesions/lesion_scores", [start | covariate | scores])


class _TestInputs(_LesionInputs):
    covariate = traits.Str("age", usedefault=True)


class LesionTests(Analysis):
    """The covariate, the group and each model's first term at every voxel; `settings` is a ModelSettings."""

    input_spec = _TestInputs
    title = "lesion tests"

    def analyse(self, cohort: Cohort, results: Results) -> None:
        if not (gathered := lesion_files.load_masks(self.inputs.masks)):
            return
        masks, settings = gathered[0], self.inputs.settings
        table = cohort.table().loc[gathered[1]].reset_index(drop=True)
        method = (
            f"Lesion masks were smoothed (σ {SMOOTHING_MM:g} mm) and tested voxel by voxel, with family-wise "
            f"correction by the maximum t in {settings.permutation.permutations} permutations "
            "(Winkler et al., 2014)."
        )

        def test(name: str, rows: pd.DataFrame, terms: Sequence[Term]) -> None:
            refuse_circular("lesion masks", terms[0], cohort)
            prefix = results.folder / "lesions" / name
            found = write_lesion_tests(rows, masks.select(rows.index), terms, settings.permutation, prefix)
            found = with_warnings(found, rows, terms, cohort.study.site)
            results.add("lesions/lesion_tests", found, method, model="~ " + " + ".join(map(term_name, terms)))

        covariate, study = Variable(self.inputs.covariate), cohort.study
        with results.omissions.attempt(f"lesions against {covariate}"):
            adjusted(partial(test, "model-covariate"), table, (covariate,))
        with results.omissions.attempt("lesions of group against group"):
            adjusted(partial(test, "model-group"), study.comparable_groups(table), study.contrast)
        for number, formula in enumerate(map(parse_formula, settings.formulas), start=1):
            with results.omissions.attempt(f"lesions in model {formula}"):
                test(f"model-{number}", with_derived(table, formula.variables), formula.map_terms())

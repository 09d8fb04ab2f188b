"""WMH load and diffusion in each tract: the cohort's table, and the user's models."""

import numpy as np
import pandas as pd

from smallvessel.algorithms.errors import InputError
from smallvessel.algorithms.stats.derived import with_derived
from smallvessel.algorithms.stats.design import PERSON
from smallvessel.algorithms.stats.formula import Formula, Variable, parse_formula
from smallvessel.algorithms.stats.marker_analyses import WMH_VOLUME
from smallvessel.algorithms.stats.tractwise import fit_tracts
from smallvessel.interfaces.group.analysis import Analysis, Results
from smallvessel.interfaces.group.circular import refuse_circular
from smallvessel.interfaces.group.cohort import Cohort, Row
from smallvessel.interfaces.group.head_size import template_volumes, with_volumes
from smallvessel.interfaces.group.maps import with_warnings
from smallvessel.interfaces.group.sessions import read_cell
from smallvessel.interfaces.io.tables import read_table

_LOAD = "wmh_share"
# By pipeline, the columns taken from a session's table.
_COLUMNS = {"wmh": ("wmh_ml", _LOAD), "diffusion": ("fa", "md", "free_water")}
_TESTED = (_LOAD, *_COLUMNS["diffusion"])


class TractStatistics(Analysis):
    """tracts.tsv, and each model's first term in each tract; `settings` is a ModelSettings."""

    title = "tracts"

    def analyse(self, cohort: Cohort, results: Results) -> None:
        for harmonized, table, _ in cohort.variants():
            values = {at: self._read(cohort.rows[at], results) for at in table.index}
            for at, tracts in values.items():
                start = {name: cohort.rows[at][name] for name in (PERSON, "session_id", "harmonized")}
                results.add("tracts", [start | {"tract": name} | own for name, own in tracts.items()])
            for measure in _TESTED:
                cells = {
                    at: {name: own.get(measure) for name, own in tracts.items()}
                    for at, tracts in values.items()
                }
                wide = pd.DataFrame(list(cells.values()), table.index, dtype=float).dropna(axis=1, how="all")
                for formula in map(parse_formula, self.inputs.settings.formulas if wide.size else ()):
                    title = f"{measure} by tract in model {formula}" + ", harmonized" * harmonized
                    with results.omissions.attempt(title):
                        rows, method = self._test(cohort, table, wide, measure, formula, results, title)
                        leading = {"model": str(formula), "harmonized": harmonized}
                        results.add("statistics/model_tracts", rows, method, **leading)

    def _read(self, session: Row, results: Results) -> dict[str, Row]:
        tracts: dict[str, Row] = {}
        for pipeline, path in session["_tracts"].items():
            with results.omissions.attempt(self.title, session["_session"]):
                columns = list(_COLUMNS[pipeline])
                if "free_water" in columns and "free_water_method" in session.get("_unused", ()):
                    columns.remove("free_water")
                rows = read_table(path)
                cells = [{name: read_cell(row.get(name, "")) for name in columns} for row in rows]
                if not all(row.get("tract") for row in rows) or any(
                    isinstance(cell, str) for own in cells for cell in own.values()
                ):
                    raise InputError(
                        "this table of tracts is damaged", "Run the participant level again", path
                    )
                for row, own in zip(rows, cells, strict=True):
                    tracts.setdefault(row["tract"], {}).update(own)
        return tracts

    def _test(
        self,
        cohort: Cohort,
        table: pd.DataFrame,
        wide: pd.DataFrame,
        measure: str,
        formula: Formula,
        results: Results,
        title: str,
    ) -> tuple[list[Row], str]:
        terms, total = list(formula.map_terms()), None
        table = with_derived(table, formula.variables)
        refuse_circular("tracts' WMH" if measure == _LOAD else "tracts' diffusion", terms[0], cohort)
        method = "Diffusion measures were tested tract by tract (HCP1065; Yeh, 2022)"
        if measure == _LOAD:
            wide, measure = np.log1p(100 * wide), "log1p(wmh_percent)"
            method = "The share of each tract (HCP1065; Yeh, 2022) in WMH was tested as log(1 + per cent)"
            if self.inputs.settings.tracts_beyond_total:
                table = with_volumes(table, template_volumes(cohort, results.omissions))
                total = Variable(WMH_VOLUME, "log1p")
                terms += [(total,)] * ((total,) not in terms)
                method += ", with log(1 + total WMH volume in template space) as a covariate"
        rows = fit_tracts(table, wide, terms, results.omissions, title)
        rows = with_warnings(rows, table[wide.notna().any(axis=1)], terms, cohort.study.site)
        start = {"measure": measure, "adjusted_for": total and str(total)}
        return [start | row for row in rows], f"{method}, with the false discovery rate over tracts."

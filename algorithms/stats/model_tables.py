"""One formula fitted to each of its outcomes, as the rows of the tables that report it."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import pandas as pd

from smallvessel.algorithms.stats.confounding import site_warnings
from smallvessel.algorithms.stats.formula import Formula, Variable
from smallvessel.algorithms.stats.models import fit_model
from smallvessel.algorithms.stats.partial import adjusted_points
from smallvessel.algorithms.stats.regression import LinearFit, add_corrections
from smallvessel.algorithms.stats.study import Omissions, Row, Study


@dataclass
class ModelTables:
    """`points` are those of the first term in a linear model, and `spreads` the random terms' SDs."""

    coefficients: list[Row] = field(default_factory=list)
    tests: list[Row] = field(default_factory=list)
    points: list[Row] = field(default_factory=list)
    spreads: list[Row] = field(default_factory=list)


def model_tables(
    table: pd.DataFrame,
    formula: Formula,
    outcomes: Sequence[Variable],
    study: Study,
    omissions: Omissions,
    title: str,
) -> ModelTables:
    """p is corrected over the outcomes. One that cannot be fitted goes into `omissions`, under `title`."""
    found = ModelTables()
    for outcome in outcomes:
        with omissions.attempt(title, str(outcome)):
            model, start = fit_model(table, outcome, formula), {"marker": str(outcome)}
            confounded = site_warnings(model.used, formula.terms, study.site)
            for row in model.coefficients():
                warnings = filter(None, (confounded.get(row["term"]), row["warning"]))
                found.coefficients.append(start | row | {"warning": " ".join(warnings) or None})
            design = model.fit.design
            for row in model.tests():
                own = (confounded.get(design.names[at]) for at in design.columns_of(row["term"]))
                found.tests.append(start | row | {"warning": next(filter(None, own), None)})
            found.spreads += [start | row for row in model.fit.spreads]
            if isinstance(model.fit, LinearFit) and len(first := formula.terms[0]) == 1:
                found.points += [start | row for row in adjusted_points(model.fit, model.used, first, study)]
    add_corrections(found.coefficients, ["term"])
    add_corrections(found.tests, ["term"])
    return found

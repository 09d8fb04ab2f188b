"""The points of an adjusted scatter plot: a linear model's outcome with its other terms taken out."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from smallvessel.algorithms.stats.design import PERSON, level_names, numeric_values
from smallvessel.algorithms.stats.formula import Term
from smallvessel.algorithms.stats.regression import LinearFit
from smallvessel.algorithms.stats.study import Row, Study, first_sessions


def rows_of(fit: LinearFit, table: pd.DataFrame, outcome: str, terms: Sequence[Term]) -> pd.DataFrame:
    """The rows of `table` that `fit_marker` used."""
    complete = table.dropna(subset=[outcome, *(variable.column for term in terms for variable in term)])
    return complete if len(complete) == len(fit.outcome) else first_sessions(complete)


def adjusted_points(fit: LinearFit, used: pd.DataFrame, term: Term, study: Study) -> list[Row]:
    """For each of the fit's rows, `used`: the outcome as if the other terms were at their means.

    The line or the levels' means in `fitted` are the model's own. A term of one variable is needed.
    """
    (variable,), columns = term, fit.design.columns_of(str(term[0]))
    effects = (fit.design.matrix - fit.design.matrix.mean(axis=0)) * fit.estimates
    own = effects[:, columns].sum(axis=1)
    centre = fit.design.matrix.mean(axis=0) @ fit.estimates
    by_level = fit.design.contrast[columns[0]]
    points = {
        PERSON: used[PERSON].to_numpy(),
        "session_id": used["session_id"].to_numpy() if "session_id" in used else None,
        "group": used[study.group].to_numpy() if study.group else None,
        "term": str(variable),
        "level": level_names(used[variable.column]) if by_level else None,
        "predictor": np.nan if by_level else numeric_values(variable, used),
        "adjusted": fit.outcome - effects.sum(axis=1) + own,
        "fitted": centre + own,
    }
    return pd.DataFrame(points).to_dict("records")

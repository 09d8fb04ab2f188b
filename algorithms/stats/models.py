"""A user's formula fitted to one outcome, by the model that the outcome calls for."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from smallvessel.algorithms.stats.derived import YEARS, with_derived
from smallvessel.algorithms.stats.design import PERSON, as_numbers, require_columns
from smallvessel.algorithms.stats.events import RatioFit, fit_response
from smallvessel.algorithms.stats.formula import Formula, Response, Variable, term_name
from smallvessel.algorithms.stats.outcomes import event_is_guessed
from smallvessel.algorithms.stats.regression import LinearFit, fit_marker, usable_design
from smallvessel.algorithms.stats.study import Row

LINEAR = "linear"
# With fewer, estimates are biased away from no effect (Peduzzi et al., J Clin Epidemiol 1996).
_ADVISED_EVENTS = 10
_UNREADABLE_LOG_RATIO = 20


@dataclass(frozen=True)
class ModelFit:
    """`family` is linear, logistic, ordinal or survival, and `used` has the rows that were fitted.

    `warnings` are for whoever reads the numbers.
    """

    family: str
    formula: Formula
    fit: LinearFit | RatioFit
    used: pd.DataFrame
    warnings: list[str]

    def coefficients(self) -> list[Row]:
        """A row for each column of the design but the intercept."""
        fit = self.fit
        if isinstance(fit, LinearFit):
            whole: Row = {"r_squared": fit.r_squared, "event": None, "events": None}
        else:
            whole = {"r_squared": None, "event": fit.event, "events": fit.events}
        whole |= {"family": self.family, "warning": " ".join(self.warnings) or None}
        errors = np.sqrt(np.diag(fit.covariance))
        return [fit.coefficient(at) | {"se": errors[at]} | whole for at in range(1, len(errors))]

    def tests(self) -> list[Row]:
        """A row for each term as a whole."""
        return [self.fit.anova(term_name(term)) for term in self.formula.terms]


def fit_model(table: pd.DataFrame, outcome: Variable, formula: Formula) -> ModelFit:
    """Fit the right-hand side of `formula` to `outcome`. A table has a row a session, in order of time."""
    table = with_derived(table, [outcome, *formula.variables])
    require_columns(table, [outcome.column])
    values = table[outcome.column].dropna()
    if outcome.function is None and values.nunique() == 2 and as_numbers(values) is None:
        outcome = Response(outcome.column, "logistic")
    read = outcome.sources if isinstance(outcome, Response) else [outcome.column]
    used = usable_design(table, read, formula.terms, formula.random)[1]
    if isinstance(outcome, Response):
        ratios = fit_response(table, outcome, formula.terms, formula.random)
        guess = (
            f"The odds are of {ratios.event}. For the other value write logistic({outcome.column}, VALUE)."
        )
        warnings = [guess] * event_is_guessed(used, outcome) + _ratio_warnings(ratios)
        return ModelFit(str(outcome.function), formula, ratios, used, warnings)
    linear = fit_marker(table, outcome, formula.terms, formula.random)
    return ModelFit(LINEAR, formula, linear, used, _linear_warnings(linear, outcome, formula))


def _linear_warnings(fit: LinearFit, outcome: Variable, formula: Formula) -> list[str]:
    warnings = []
    if set(fit.outcome.tolist()) == {0, 1}:
        warnings.append(
            f"{outcome} holds only 0 and 1, and is fitted by a linear model. "
            f"For odds ratios write logistic({outcome.column})."
        )
    sloped = any(term.slopes and term.grouping == PERSON for term in formula.random)
    if YEARS in fit.design.names and not sloped and np.bincount(fit.design.people).max() > 2:
        warnings.append(
            f"If people change at different rates, the p values of {YEARS} are too small. "
            f"Add ({YEARS} | {PERSON})."
        )
    return warnings


def _ratio_warnings(fit: RatioFit) -> list[str]:
    warnings, coefficients = [], len(fit.estimates) - 1
    if fit.information < _ADVISED_EVENTS * coefficients:
        warnings.append(
            f"{fit.information} events are few for this model, where {_ADVISED_EVENTS * coefficients} are "
            "advised, so its ratios may be exaggerated."
        )
    for at in np.flatnonzero(np.abs(fit.estimates) > _UNREADABLE_LOG_RATIO):
        warnings.append(
            f"The ratio of {fit.design.names[at]} is for one whole unit; zscore() gives it for one SD."
        )
    return warnings

"""Linear models of markers. People with several sessions get a random intercept, at the least."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import optimize, special, stats
from statsmodels.regression.linear_model import OLS

from smallvessel.algorithms.errors import InputError
from smallvessel.algorithms.stats.design import (
    PERSON,
    Design,
    build_design,
    centre_within,
    numeric_values,
    require_columns,
)
from smallvessel.algorithms.stats.formula import RandomTerm, Term, Variable
from smallvessel.algorithms.stats.mixed import fit_mixed, random_effects
from smallvessel.algorithms.stats.study import Row


@dataclass(frozen=True)
class LinearFit:
    """`sd` is that of a session about the fixed effects, between and within people together.

    `spreads` describes the random terms that the formula asked for.
    """

    design: Design
    outcome: NDArray[np.float64]
    estimates: NDArray[np.float64]
    covariance: NDArray[np.float64]
    freedom: NDArray
    sd: float
    spreads: list[Row] = field(default_factory=list)

    @property
    def counts(self) -> Row:
        return {"people": int(self.design.people.max()) + 1, "sessions": len(self.outcome)}

    @property
    def r_squared(self) -> float:
        """The share of the variance that the fixed effects explain."""
        residuals = self.outcome - self.design.matrix @ self.estimates
        return float(1 - residuals.var() / self.outcome.var())

    def coefficient(self, column: int) -> Row:
        """Estimate and effect size, each with its 95% interval, and the two-sided test."""
        estimate, error = self.estimates[column], np.sqrt(self.covariance[column, column])
        t, freedom = estimate / error, self.freedom[column].item()
        interval = estimate + np.array([-1, 1]) * stats.t.ppf(0.975, freedom) * error
        if self.design.contrast[column]:
            kind, scale = "cohen_d", 1 / self.sd
            effect_interval = _noncentrality_interval(t, freedom) * error * scale
        else:
            kind, scale = "standardized_beta", self.design.matrix[:, column].std() / self.outcome.std()
            effect_interval = interval * scale
        return {
            "term": self.design.names[column],
            **self.counts,
            "estimate": estimate,
            "ci_low": interval[0],
            "ci_high": interval[1],
            "effect_kind": kind,
            "effect_size": estimate * scale,
            "effect_ci_low": effect_interval[0],
            "effect_ci_high": effect_interval[1],
            "t": t,
            "df": freedom,
            "p": 2 * stats.t.sf(abs(t), freedom),
        }

    def anova(self, term: str) -> Row:
        """The F test of all a term's columns, given every other column."""
        columns = self.design.columns_of(term)
        estimates, freedom = self.estimates[columns], self.freedom[columns].min().item()
        f = estimates @ np.linalg.solve(self.covariance[np.ix_(columns, columns)], estimates) / len(columns)
        p = stats.f.sf(f, len(columns), freedom)
        return {"term": term, **self.counts, "f": f, "df_term": len(columns), "df": freedom, "p": p}


def fit_marker(
    table: pd.DataFrame, outcome: Variable, terms: Sequence[Term], random: Sequence[RandomTerm] = ()
) -> LinearFit:
    """Fit one marker on the sessions that have it and every predictor."""
    design, used = usable_design(table, [outcome.column], terms, random)
    values = numeric_values(outcome, used)
    if not random:
        return fit_linear(design, values)
    if used[PERSON].duplicated().any() and all(term.grouping != PERSON for term in random):
        random = [*random, RandomTerm(PERSON)]
    fit = fit_mixed(design.matrix, values, [random_effects(term, used) for term in random])
    return LinearFit(design, values, fit.estimates, fit.covariance, fit.freedom, fit.sd, fit.spreads)


def usable_design(
    table: pd.DataFrame, outcomes: list[str], terms: Sequence[Term], random: Sequence[RandomTerm]
) -> tuple[Design, pd.DataFrame]:
    """The design of the sessions that have the columns `outcomes` and all else, and those sessions."""
    others = [name for term in random for name in (term.grouping, *(slope.column for slope in term.slopes))]
    require_columns(table, outcomes + others)
    for column in outcomes + others:
        if (table := table[table[column].notna()]).empty:
            remedy = "Run the pipeline that measures it" if column in outcomes else "Check the table"
            raise InputError(f"No session has {column}", remedy)
    design = build_design(table, terms)
    used = table.iloc[design.rows]
    # A value that is the person's, such as a score from participants.tsv, was measured only once.
    if used[PERSON].duplicated().any() and used.groupby(PERSON)[outcomes].nunique().max(axis=None) == 1:
        used = used[~used[PERSON].duplicated()]
        design = build_design(used, terms)
    return design, used


def fit_linear(design: Design, outcome: NDArray[np.float64]) -> LinearFit:
    """Least squares, or restricted maximum likelihood where people have several sessions.

    Degrees of freedom follow the between-within rule: a term that varies mostly between people is
    judged on the number of people, however many sessions they have.
    """
    sessions, parameters = design.matrix.shape
    people = design.people.max() + 1
    scales = np.linalg.norm(design.matrix, axis=0)
    data = np.column_stack([design.matrix / scales, outcome])
    ratio = variance_ratio(data, design.people) if people < sessions else 0.0
    whitened = whiten(data, design.people, ratio)
    fit = OLS(whitened[:, -1], whitened[:, :-1]).fit()
    if fit.ssr * (1 + ratio) <= 1e-20 * np.sum(outcome**2):
        raise InputError("The predictors give the outcome exactly", "Take the outcome out of the predictors")
    within = np.array([design.within_people(column) for column in range(parameters)])
    freedom = np.where(within, sessions - people - within.sum(), people - np.sum(~within))
    if freedom.min() < 1:
        raise InputError("Too few people have repeated sessions for this model", "Use fewer terms")
    covariance = fit.cov_params() / np.outer(scales, scales)
    return LinearFit(
        design, outcome, fit.params / scales, covariance, freedom, np.sqrt(fit.scale * (1 + ratio))
    )


def add_corrections(rows: list[Row], by: Sequence[str]) -> list[Row]:
    """Add `p_bonferroni` and `p_fdr`, a family being the rows that agree in the columns `by`."""
    families: dict[tuple, list[Row]] = {}
    for row in rows:
        families.setdefault(tuple(row[column] for column in by), []).append(row)
    for family in families.values():
        p = np.array([row["p"] for row in family])
        for row, fdr in zip(family, false_discovery(p), strict=True):
            row |= {"p_bonferroni": np.minimum(row["p"] * np.isfinite(p).sum(), 1), "p_fdr": fdr}
    return rows


def false_discovery(p: NDArray) -> NDArray[np.float64]:
    """Benjamini and Hochberg's adjusted p. NaN, a test not made, stays NaN and does not count."""
    adjusted, made = np.full(p.shape, np.nan), np.isfinite(p)
    adjusted[made] = stats.false_discovery_control(p[made])
    return adjusted


def whiten(data: NDArray, people: NDArray[np.intp], ratio: float) -> NDArray:
    """Shrink each person's mean so that least squares becomes generalised least squares."""
    deviations = centre_within(data, people)
    return deviations + (data - deviations) / np.sqrt(1 + ratio * np.bincount(people))[people, None]


def variance_ratio(data: NDArray, people: NDArray[np.intp]) -> float:
    """The REML estimate of variance between people over variance within; the outcome is last in `data`."""

    def deviance(log_ratio: float) -> float:
        ratio = np.exp(log_ratio)
        pivots = np.abs(np.diag(np.linalg.qr(whiten(data, people, ratio), mode="r")))
        logs = 2 * np.log(np.maximum(pivots, 1e-150))
        freedom = len(data) - len(logs) + 1
        return float(freedom * logs[-1] + logs[:-1].sum() + np.log1p(ratio * np.bincount(people)).sum())

    grid = np.arange(-12.0, 19, 3)
    best = grid[np.argmin([deviance(point) for point in grid])]
    return float(np.exp(optimize.minimize_scalar(deviance, bounds=(best - 3, best + 3)).x))


def _noncentrality_interval(t: float, freedom: float) -> NDArray[np.float64]:
    """The 95% interval of a t statistic's noncentrality (Steiger and Fouladi, 1997).

    The noncentral t is integrated over quantiles of the SD, as SciPy's fails in the far tails.
    """
    nodes, weights = np.polynomial.hermite_e.hermegauss(48)
    sd = np.sqrt(stats.chi2.isf(special.ndtr(nodes).clip(1e-300, 1), freedom) / freedom)

    def excess(centre: float, share: float) -> float:
        return float(weights @ special.ndtr(t * sd - centre) / weights.sum() - share)

    reach = 6 * (abs(t) + 2)
    return np.array([optimize.brentq(excess, -reach, reach, args=(share,)) for share in (0.975, 0.025)])

"""Logistic, proportional odds and Cox models, refused where the data cannot give a finite estimate."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import optimize, stats
from statsmodels.discrete.discrete_model import Logit
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.miscmodels.ordinal_model import OrderedModel

from smallvessel.algorithms.errors import InputError
from smallvessel.algorithms.stats.design import Design
from smallvessel.algorithms.stats.formula import RandomTerm, Response, Term
from smallvessel.algorithms.stats.mixed import random_effects
from smallvessel.algorithms.stats.mixed_logistic import fit_mixed_logistic
from smallvessel.algorithms.stats.outcomes import follow_up, grades, occurrences
from smallvessel.algorithms.stats.regression import usable_design
from smallvessel.algorithms.stats.study import Row

MIN_EVENTS = 5
MIN_EVENTS_A_COEFFICIENT = 2
_Z = stats.norm.ppf(0.975)


@dataclass(frozen=True)
class RatioFit:
    """Log odds or log hazards, for the design's columns; the intercept's place holds NaN.

    `event` says what the ratios are of. `information` counts the people of the rarer outcome, those
    with an event, or those outside the commonest grade.
    """

    design: Design
    effect_kind: str
    estimates: NDArray[np.float64]
    covariance: NDArray[np.float64]
    event: str
    events: int | None
    information: int
    spreads: list[Row] = field(default_factory=list)

    @property
    def counts(self) -> Row:
        return {"people": int(self.design.people.max()) + 1, "sessions": len(self.design.rows)}

    def coefficient(self, column: int) -> Row:
        """The estimate and the ratio, each with Wald's 95% interval, and Wald's test."""
        estimate, error = self.estimates[column], np.sqrt(self.covariance[column, column])
        logs = estimate + np.array([0, -_Z, _Z]) * error
        ratios = np.exp(np.where(np.abs(logs) < 700, logs, np.nan))
        return {
            "term": self.design.names[column],
            **self.counts,
            **dict(zip(("estimate", "ci_low", "ci_high"), logs, strict=True)),
            "effect_kind": self.effect_kind,
            **dict(zip(("effect_size", "effect_ci_low", "effect_ci_high"), ratios, strict=True)),
            "t": estimate / error,
            "df": None,
            "p": 2 * stats.norm.sf(abs(estimate / error)),
        }

    def anova(self, term: str) -> Row:
        """Wald's test of all a term's columns; `f` is χ² over their number."""
        columns = self.design.columns_of(term)
        estimates = self.estimates[columns]
        chi2 = estimates @ np.linalg.solve(self.covariance[np.ix_(columns, columns)], estimates)
        test = {"f": chi2 / len(columns), "df_term": len(columns), "df": None}
        return {"term": term, **self.counts, **test, "p": stats.chi2.sf(chi2, len(columns))}


def fit_response(
    table: pd.DataFrame, outcome: Response, terms: Sequence[Term], random: Sequence[RandomTerm] = ()
) -> RatioFit:
    """An outcome that is the person's is fitted on their first usable session.

    One that changes between visits is fitted on all, with standard errors clustered by person.
    """
    if random and (outcome.function != "logistic" or len(random) > 1 or random[0].slopes):
        allowed = "one random intercept at most" if outcome.function == "logistic" else "no random term"
        raise InputError(f"{outcome} takes {allowed}", "Write a site as a fixed term: + C(site)")
    design, used = usable_design(table, outcome.sources, terms, random)
    predictors = design.matrix[:, 1:]
    scales = predictors.std(axis=0)
    standard = (predictors - predictors.mean(axis=0)) / scales
    if outcome.function == "survival":
        fit = _cox(design, standard, used, outcome)
    elif outcome.function == "ordinal":
        fit = _ordinal(design, standard, used, outcome)
    else:
        fit = _logistic(design, standard, used, outcome, random)
    count = len(scales)
    covariance = np.pad(fit.covariance[:count, :count] / np.outer(scales, scales), (1, 0))
    return replace(fit, estimates=np.append(np.nan, fit.estimates[:count] / scales), covariance=covariance)


def _logistic(
    design: Design, standard: NDArray, used: pd.DataFrame, outcome: Response, random: Sequence[RandomTerm]
) -> RatioFit:
    happened, event = occurrences(used, outcome)
    information = min(len(np.unique(design.people[side])) for side in (happened, ~happened))
    _require_events(information, design, f"people have the rarer value of {outcome.column}")
    matrix = np.column_stack([standard, np.ones(len(standard))])
    _refuse_separation(matrix * np.where(happened, 1, -1)[:, None], design, outcome)
    model, spreads = Logit(happened.astype(float), matrix), []
    with _converging(outcome):
        estimates, covariance = _at_maximum(model, model.fit(disp=False, maxiter=100).params)
        if random:
            levels = random_effects(random[0], used).levels
            if len(levels) > design.people.max() + 1 and not np.array_equal(levels, design.people):
                cause = f"{outcome.column} changes between visits, so its random term must be the person's"
                raise InputError(cause, f"Write {random[0].grouping} as a fixed term")
            estimates, covariance, sd = fit_mixed_logistic(matrix, happened, levels, estimates)
            spreads = [{"grouping": random[0].grouping, "term": "intercept", "sd": sd, "correlation": np.nan}]
        else:
            covariance = _clustered(covariance, model.score_obs, estimates, design)
    events = int(happened.sum())
    return RatioFit(design, "odds_ratio", estimates, covariance, event, events, information, spreads)


def _ordinal(design: Design, standard: NDArray, used: pd.DataFrame, outcome: Response) -> RatioFit:
    grade, order = grades(used, outcome)
    information = len(np.unique(design.people[grade != np.bincount(grade).argmax()]))
    _require_events(information, design, f"people lie outside the commonest grade of {outcome.column}")
    cuts = np.eye(grade.max())
    above, below = grade > 0, grade < grade.max()
    sides = [
        np.hstack([standard[above], -cuts[grade[above] - 1]]),
        np.hstack([-standard[below], cuts[grade[below]]]),
    ]
    _refuse_separation(np.vstack(sides), design, outcome)
    model = OrderedModel(grade, standard, distr="logit")
    with _converging(outcome):
        found = model.fit(method="bfgs", disp=False, maxiter=1000, gtol=1e-7, skip_hessian=True)
        estimates, covariance = _at_maximum(model, found.params)
        covariance = _clustered(covariance, model.score_obs, estimates, design)
    return RatioFit(design, "odds_ratio", estimates, covariance, order, None, information)


def _cox(design: Design, standard: NDArray, used: pd.DataFrame, outcome: Response) -> RatioFit:
    if len(used) > design.people.max() + 1:
        cause = f"{' or '.join(outcome.sources)} differs between one person's sessions"
        raise InputError(cause, "Give each person one follow-up time and status, in participants.tsv")
    times, (happened, event) = follow_up(used, outcome), occurrences(used, outcome)
    events = int(happened.sum())
    _require_events(events, design, f"people have the event {event}")
    # The likelihood rises for ever if each who has an event outranks all still at risk. It is enough to
    # hold everyone against the last event before them, with tied events held equal.
    moments, first = np.unique(times[happened], return_index=True)
    leaders, last = standard[happened][first], np.searchsorted(moments, times, side="right") - 1
    gaps = leaders[last] - standard
    _refuse_separation(
        np.vstack([gaps[last >= 0], -gaps[happened], -np.diff(leaders, axis=0)]), design, outcome
    )
    model = PHReg(times, standard, happened.astype(float), ties="efron")
    with _converging(outcome):
        # Newton's steps alone can overshoot on a skewed predictor, such as lesion volume.
        found = optimize.minimize(
            lambda point: -model.loglike(point),
            np.zeros(standard.shape[1]),
            method="trust-exact",
            jac=lambda point: -model.score(point),
            hess=lambda point: -model.hessian(point),
        )
        estimates, covariance = _at_maximum(model, found.x)
    return RatioFit(design, "hazard_ratio", estimates, covariance, event, events, events)


def _require_events(count: int, design: Design, what: str) -> None:
    coefficients = len(design.names) - 1
    if count < (needed := max(MIN_EVENTS, MIN_EVENTS_A_COEFFICIENT * coefficients)):
        raise InputError(
            f"There are too few events: {count} {what}, and this model needs {needed}",
            "Use fewer terms, or more people" if count >= MIN_EVENTS else "Add people",
        )


def _refuse_separation(sides: NDArray, design: Design, outcome: Response) -> None:
    """No maximum exists if some direction raises rows of `sides` and lowers none (Konis, 2007).

    Its first columns are the design's, without the intercept.
    """

    def separates(columns: list[int]) -> bool:
        part = sides[:, [*columns, *range(len(design.names) - 1, sides.shape[1])]]
        found = optimize.linprog(-part.sum(axis=0), A_ub=-part, b_ub=np.zeros(len(part)), bounds=(-1, 1))
        return bool(found.success and -found.fun > 1e-5)

    guilty = list(range(len(design.names) - 1))
    if not separates(guilty):
        return
    for column in guilty[::-1]:
        if len(guilty) > 1 and separates(rest := [other for other in guilty if other != column]):
            guilty = rest
    raise InputError(
        f"There is separation: {' with '.join(design.names[column + 1] for column in guilty)} predicts "
        f"{outcome.status or outcome.column} without error in some or all people, so no finite ratio exists",
        "Merge levels that have only one outcome, or leave the term out",
    )


@contextmanager
def _converging(outcome: Response) -> Iterator[None]:
    """Silence the optimisers, whose result `_at_maximum` judges."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except ValueError:  # LinAlgError is one, and so is SciPy's refusal of NaN
        raise InputError(
            f"The fit of {outcome} did not converge", "Use fewer terms, or more people"
        ) from None


def _at_maximum(model: Logit | OrderedModel | PHReg, estimates: NDArray) -> tuple[NDArray, NDArray]:
    """The estimates and their covariance, if the likelihood has a clear peak there."""
    information, score = -model.hessian(estimates), model.score(estimates)
    if not np.linalg.eigvalsh(information).min() > 1e-8:
        raise np.linalg.LinAlgError("the likelihood is flat")
    covariance = np.linalg.inv(information)
    if not score @ covariance @ score < 1e-6:
        raise np.linalg.LinAlgError("the likelihood still rises")
    return estimates, covariance


def _clustered(
    covariance: NDArray, scores: Callable[[NDArray], NDArray], estimates: NDArray, design: Design
) -> NDArray:
    """The sandwich estimate, where people have several rows."""
    if (people := design.people.max() + 1) == len(design.people):
        return covariance
    sums = np.array([np.bincount(design.people, column) for column in scores(estimates).T])
    return covariance @ sums @ sums.T @ covariance * people / (people - 1)

"""ComBat: each site's shift and spread taken out of a marker (Fortin et al., NeuroImage 2017).

Markers are adjusted one by one, without the empirical Bayes step: a dozen unlike markers make a poor prior.
With repeated visits a person's own level is kept, as in Beer et al. (NeuroImage 2020).
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import linalg

from smallvessel.algorithms.errors import InputError
from smallvessel.algorithms.stats.derived import YEARS, elapsed_years
from smallvessel.algorithms.stats.design import PERSON, build_design, level_names
from smallvessel.algorithms.stats.formula import Term, Variable
from smallvessel.algorithms.stats.regression import fit_marker, variance_ratio, whiten
from smallvessel.algorithms.stats.study import Row

SUFFIX = "_combat"
MIN_PEOPLE_A_SITE = 3
# The share of some contrast of groups or visits that the sites may explain.
MAX_OVERLAP = 0.9


def combat(values: NDArray, sites: NDArray, protected: NDArray, people: NDArray[np.intp]) -> NDArray:
    """`values` as if from one site. `protected` is a design matrix with an intercept, and has no site."""
    site = pd.factorize(sites)[0]
    counts = np.bincount(site)
    # So coded, the sites' shifts sum to 0 over the sessions.
    coding = np.eye(len(counts))[site][:, 1:] - counts[1:] / len(site)
    matrix = np.hstack([protected, coding])
    data = np.column_stack([matrix / np.linalg.norm(matrix, axis=0), values])
    visits = np.bincount(people)[people]
    ratio = variance_ratio(data, people) if visits.max() > 1 else 0.0
    whitened = whiten(data, people, ratio)
    parts = data[:, :-1] * np.linalg.lstsq(whitened[:, :-1], whitened[:, -1])[0]
    shift, left = parts[:, protected.shape[1] :].sum(axis=1), values - parts.sum(axis=1)
    pull = ratio / (1 + ratio * visits)
    residuals = left - pull * np.bincount(people, left)[people]
    # Less is left of a residual the fewer visits its person has, which is no property of the site.
    squares, expected = np.bincount(site, residuals**2), np.bincount(site, 1 - pull)
    if (squares <= 1e-20 * np.sum(values**2)).any():
        cause = f"It does not vary at the site {sites[site == squares.argmin()][0]}"
        raise InputError(cause, "Use the unadjusted marker")
    spread = squares / (expected * (1 - 1 / counts)) / (squares.sum() / expected.sum())
    evening = residuals / np.sqrt(spread)[site] - residuals
    if visits.max() > 1:  # residuals then hold people's own rates, and rescaling those would move the arms'
        moved = np.linalg.lstsq(whitened[:, :-1], whiten(evening[:, None], people, ratio)[:, 0])[0]
        evening -= data[:, :-1] @ moved
    return values - shift + evening


def refuse_confounding(table: pd.DataFrame, site: str, group: str | None, terms: Sequence[Term] = ()) -> None:
    """Where the site all but gives the group, a term's level or the visit, their effect would go with it."""
    table = table[table[site].notna()]
    named = [group, *(term[0].column for term in terms if len(term) == 1)]
    factors = {name: table[name] for name in named if name and _has_levels(table[name])}
    factors.pop("session_id", None)  # a site may have labels of its own for the same visits
    for name, factor in {**factors, "the visit": table.groupby(PERSON).cumcount()}.items():
        counts = pd.crosstab(table[site].to_numpy(), factor.to_numpy()).to_numpy()
        margins = np.sqrt(np.outer(counts.sum(axis=1), counts.sum(axis=0)))
        # After the trivial 1 comes the largest correlation of a contrast of sites with one of levels.
        if min(counts.shape) > 1 and linalg.svdvals(counts / margins)[1] ** 2 > MAX_OVERLAP:
            raise InputError(
                f"{site} coincides with {name}, so ComBat would remove the effect of {name} with it",
                "Leave out --combat: no method can tell the two apart in these data",
            )


def _has_levels(column: pd.Series) -> bool:
    return not pd.api.types.is_numeric_dtype(column) or column.nunique() == 2


def protected_terms(table: pd.DataFrame, group: str | None, asked: Sequence[Term]) -> list[Term]:
    """The terms `asked` for, then group, time, group by time, age and sex, as far as the data allow."""
    usual: list[Term] = [(Variable(group, "C"),)] if group else []
    if table[PERSON].duplicated().any():
        later = table[PERSON].duplicated()
        time = Variable(YEARS if (elapsed_years(table)[later] > 0).mean() > 0.5 else "session_id")
        usual += [(time,), *((*term, time) for term in usual)]
    terms: list[Term] = []
    for term in [*sorted(asked, key=len), *usual, (Variable("age"),), (Variable("sex"),)]:
        if term not in asked:
            if {one.column for one in term} in [{one.column for one in other} for other in terms]:
                continue
            # A part that the user wrote in another way, such as C(group, svd), keeps that spelling.
            spelled = {other[0].column: other[0] for other in terms if len(other) == 1}
            term = tuple(spelled.get(variable.column, variable) for variable in term)
        try:
            rows = build_design(table, [*terms, term]).rows
        except InputError:  # it is absent or constant here, or the terms so far already hold it
            continue
        if term in asked or 2 * len(rows) > len(table):
            terms.append(term)
    return terms


def adjust_marker(table: pd.DataFrame, marker: str, site: str, terms: Sequence[Term]) -> pd.Series:
    """The adjusted values of the sessions that have the marker, the terms, and a site of some size."""
    needed = list(dict.fromkeys([marker, site, *(variable.column for term in terms for variable in term)]))
    used = table.dropna(subset=needed)
    used = used[used.groupby(site, observed=True)[PERSON].transform("nunique") >= MIN_PEOPLE_A_SITE]
    if used[site].nunique() < 2:
        cause = f"Fewer than two sites have {MIN_PEOPLE_A_SITE} or more people with these data"
        raise InputError(cause, "Leave out --combat")
    design = build_design(used, [*terms, (Variable(site, "C"),)])
    protected = np.delete(design.matrix, design.columns_of(site), axis=1)
    values, sites = used[marker].to_numpy(float), level_names(used[site])
    if not _is_skewed(marker) or values.min() < 0 or not values.any():
        return pd.Series(combat(values, sites, protected, design.people), used.index)
    offset = values[values > 0].min() / 2 if values.min() == 0 else 0
    adjusted = np.exp(combat(np.log(values + offset), sites, protected, design.people)) - offset
    return pd.Series(np.where(values > 0, adjusted.clip(0), 0), used.index)


def _is_skewed(marker: str) -> bool:
    """Scanners multiply these rather than add to them, so they are adjusted as logarithms."""
    return marker.endswith(("_ml", "_percent_icv")) or marker.startswith("psmd")


def before_and_after(table: pd.DataFrame, marker: str, site: str, terms: Sequence[Term]) -> list[Row]:
    """The effect sizes of the sites given the terms, and of the terms with the site ignored."""
    table, rows = table[table[marker + SUFFIX].notna()], []
    for model, wanted in (([*terms, (Variable(site, "C"),)], True), (terms, False)):
        if not model:
            continue
        before, after = (fit_marker(table, Variable(name), model) for name in (marker, marker + SUFFIX))
        for at, owner in enumerate(before.design.terms):
            if at and (owner == site) == wanted:
                old, new = before.coefficient(at), after.coefficient(at)
                row = {"marker": marker, **{key: old[key] for key in ("term", "people", "effect_kind")}}
                row |= {"effect_before": old["effect_size"], "effect_after": new["effect_size"]}
                rows.append(row | {"estimate_before": old["estimate"], "estimate_after": new["estimate"]})
    return rows

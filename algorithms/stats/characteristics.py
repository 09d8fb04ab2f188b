"""A paper's first table: who the people are, by group, at their first usable session."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from smallvessel.algorithms.stats.design import PERSON, level_names
from smallvessel.algorithms.stats.study import POOLED, Row, Study, first_sessions

MOST_LEVELS = 12  # a column of more labels holds ids, dates or notes
_SKEWED = 1.0
_NO_GROUP = "n/a"

_Summary = Callable[[pd.Series], str]


def characteristics(
    table: pd.DataFrame, covariates: Sequence[str], markers: Sequence[str], study: Study
) -> list[Row]:
    """Rows of text, with a column for everyone and one for each group, named `<column>: <group>`."""
    people = first_sessions(table)
    groups = {POOLED: people}
    if study.group and people[study.group].notna().any():
        for name, members in people.groupby(study.group, observed=True):
            groups[f"{study.group}: {name}"] = members
        if (unknown := people[study.group].isna()).any():
            groups[f"{study.group}: {_NO_GROUP}"] = people[unknown]
    rows: list[Row] = []

    def add(name: str, summary: str, values: pd.Series, cell: _Summary) -> None:
        known = {group: values.reindex(members.index).dropna() for group, members in groups.items()}
        cells = {group: cell(own) if len(own) else None for group, own in known.items()}
        rows.append({"characteristic": name, "summary": summary, **cells})

    by_person = table.groupby(PERSON, sort=False)
    visits = by_person[PERSON].transform("size")
    add("People", "n", people[PERSON], lambda values: str(len(values)))
    if visits.max() > 1:
        add("Sessions", "n", visits, lambda counts: str(int(counts.sum())))
        add("With two or more sessions", "n (%)", visits > 1, _share)
        years = by_person["_years"].transform("max") - by_person["_years"].transform("min")
        if (years > 0).any():
            add("Years of follow-up", "median [IQR]", years[years > 0], _median(years[years > 0]))
    for column in (*covariates, *markers):
        values = people[column].dropna()
        if column == study.group or values.empty:
            continue
        numeric = pd.api.types.is_numeric_dtype(values)
        if numeric and (column in markers or not set(values) <= {0, 1}):
            # Lesion loads are skewed in any population, whatever a small sample suggests.
            if column.startswith("wmh_") or abs(values.skew()) > _SKEWED:
                add(column, "median [IQR]", values, _median(values))
            else:
                add(column, "mean (SD)", values, _mean(values))
        elif values.nunique() <= MOST_LEVELS or column == study.site:
            labels = pd.Series(level_names(values), values.index)
            for level in ["1"] if numeric else sorted(set(labels)):
                add(column, f"{level}, n (%)", labels == level, _share)
        else:
            continue
        if len(values) < len(people):
            add(column, "missing, n", people[column].isna(), lambda gaps: str(gaps.sum()))
    return rows


def _share(holds: pd.Series) -> str:
    return f"{int(holds.sum())} ({holds.mean():.0%})"


def _mean(everyone: pd.Series) -> _Summary:
    write = _format(everyone.mean(), everyone.std())
    return lambda values: f"{write(values.mean())} ({write(values.std())})"


def _median(everyone: pd.Series) -> _Summary:
    lower, median, upper = everyone.quantile([0.25, 0.5, 0.75])
    write = _format(median, min(upper - lower, abs(median) or np.inf))
    return lambda values: "{} [{}, {}]".format(*map(write, values.quantile([0.5, 0.25, 0.75])))


def _format(centre: float, spread: float) -> Callable[[float], str]:
    """To the decimals that give the spread two or three digits. A hyphen would start a formula."""
    unit = spread if spread > 1e-9 * abs(centre) else abs(centre) or 1
    decimals = max(1 - int(np.floor(np.log10(unit))), int(unit < 100))
    return lambda value: f"{value:z.{decimals}f}".replace("-", "−") if value == value else "n/a"

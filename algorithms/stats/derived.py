"""Columns made from each person's sessions: the years since the first, the baseline, and change."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from smallvessel.algorithms.errors import InputError
from smallvessel.algorithms.stats.design import PERSON, as_numbers, numeric_values, require_columns
from smallvessel.algorithms.stats.formula import Summary, Variable

YEARS = "years"
# Over less than this, as between a scan and its rescan, a rate is only noise.
MIN_YEARS_FOR_RATE = 1 / 12
NO_TIMES = "Give each session an acq_time or an age in the sessions tables"


def elapsed_years(table: pd.DataFrame) -> pd.Series:
    """Each session's years since the person's first: the table's own `years`, else from `_years` or age.

    A column `years` that differs between nobody's sessions, such as years of schooling, is no clock.
    """
    if YEARS in table and (given := as_numbers(table[YEARS])) is not None:
        own = pd.Series(given, table.index)
        if (own.groupby(table[PERSON].to_numpy()).nunique() > 1).any():
            return own
    clock = next((name for name in ("_years", "age") if name in table), None)
    times = pd.Series(table[clock] if clock else np.nan, table.index, dtype=float)
    years = times - times.groupby(table[PERSON].to_numpy()).transform("first", skipna=False)
    # One age for all of a person's sessions tells nothing.
    return years.where(years > 0).where(table[PERSON].duplicated(), 0.0)


def with_years(table: pd.DataFrame) -> pd.DataFrame:
    """The table with a column `years`, unless it has one."""
    return table if YEARS in table else table.assign(**{YEARS: elapsed_years(table)})


def with_derived(table: pd.DataFrame, variables: Iterable[Variable]) -> pd.DataFrame:
    """The table with those of the variables' columns that it lacks and that can be made."""
    for variable in variables:
        if YEARS in variable.sources and YEARS not in table:
            table = with_years(table)
            if not (table[YEARS] > 0).any():
                raise InputError(
                    "Nobody has two sessions a known time apart, so there are no years", NO_TIMES
                )
        if variable.summary and variable.column not in table:
            table = table.assign(**{variable.column: table[PERSON].map(_summarise(table, variable.summary))})
    return table


def person_changes(table: pd.DataFrame, values: pd.Series) -> pd.DataFrame:
    """For each person with two or more values: the `baseline`, the change to the last, and its rate.

    `change_per_year` is the slope through the sessions whose time is known, which span `years`.
    """
    visits = pd.DataFrame({PERSON: table[PERSON], "value": values, "time": elapsed_years(table)})
    visits = visits[visits["value"].notna()]
    visits = visits[visits[PERSON].duplicated(keep=False)]
    ends = visits.groupby(PERSON, sort=False)["value"].agg(["first", "last"])
    timed = visits[visits["time"].notna()]
    times = timed.groupby(PERSON)["time"]
    centred, span = timed["time"] - times.transform("mean"), times.max() - times.min()
    risen = timed["value"] - timed.groupby(PERSON)["value"].transform("first")
    slopes = (centred * risen).groupby(timed[PERSON]).sum() / (centred**2).groupby(timed[PERSON]).sum()
    change = ends["last"] - ends["first"]
    return pd.DataFrame(
        {
            "baseline": ends["first"],
            "change": change,
            "percent_change": 100 * change / ends["first"].abs().replace(0, np.nan),
            YEARS: span,
            "change_per_year": slopes.where(span >= MIN_YEARS_FOR_RATE),
        }
    )


def _summarise(table: pd.DataFrame, summary: Summary) -> pd.Series:
    """A value for each person who has one."""
    column = summary.of.column
    require_columns(table, [column])
    if (measured := table[table[column].notna()]).empty:
        raise InputError(f"No session has {column}", "Run the pipeline that measures it")
    if summary.kind == "baseline" and summary.of.function is None:
        return measured.groupby(PERSON)[column].first()
    values = pd.Series(np.nan, table.index)
    values[table[column].notna()] = numeric_values(summary.of, measured)
    if summary.kind == "baseline":
        return values.groupby(table[PERSON]).first()
    if (changes := person_changes(table, values)).empty:
        raise InputError(f"Nobody has {column} from two sessions", "Add the later visits")
    if summary.kind == "change_per_year" and changes[summary.kind].isna().all():
        raise InputError(f"Nobody has {column} from sessions known to be a month or more apart", NO_TIMES)
    return changes[summary.kind]

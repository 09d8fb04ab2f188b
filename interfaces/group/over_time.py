"""What a table of sessions gains from people's other visits: `years`, and the measures of change."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from smallvessel.algorithms.stats.derived import MIN_YEARS_FOR_RATE, YEARS, elapsed_years
from smallvessel.algorithms.stats.design import PERSON
from smallvessel.algorithms.stats.study import Row

_ENDS = ("from_session", "to_session")


def with_years(table: pd.DataFrame, visits: Iterable[Row]) -> pd.DataFrame:
    """The table with the years since each person's first visit, unless it has such a column.

    `visits` has the unusable sessions too: a failed first scan does not make the second a baseline.
    """
    usable = set(table["_session"])
    timed = {
        row["_session"]: (row[PERSON], row.get("_years"))
        for row in visits
        if row["_session"] in usable or row.get("_years") is not None
    }
    if YEARS in table or not timed:
        return table
    years = elapsed_years(pd.DataFrame(timed.values(), list(timed), [PERSON, "_years"]))
    return table.assign(**{YEARS: table["_session"].map(years)}) if (years > 0).any() else table


def pair_measures(pairs: list[Row]) -> list[str]:
    """The numeric columns of visit_pairs.tsv."""
    found = (name for row in pairs for name, value in row.items() if isinstance(value, float))
    return [name for name in dict.fromkeys(found) if name != YEARS]


def longest_pairs(table: pd.DataFrame, pairs: list[Row], measure: str) -> pd.DataFrame:
    """By person, the pair that has the measure and spans the most of the table's sessions."""
    place = {key: at for at, key in enumerate(zip(table[PERSON], table["session_id"], strict=True))}
    best: dict[str, tuple[int, Row]] = {}
    for pair in pairs:
        first, last = (place.get((pair[PERSON], pair[end])) for end in _ENDS)
        if first is None or last is None or pair.get(measure) is None:
            continue
        if pair[PERSON] not in best or abs(last - first) > best[pair[PERSON]][0]:
            best[pair[PERSON]] = abs(last - first), pair
    found = pd.DataFrame([pair for _, pair in best.values()], list(best), [measure, YEARS])
    return found.astype(float)


def with_pairs(table: pd.DataFrame, pairs: list[Row]) -> pd.DataFrame:
    """The table with each person's change on all their rows, so that a model counts it once.

    A harmonized row takes the plain pairs' value only of a measure that no harmonized pair has.
    """
    plain, harmonized = ([row for row in pairs if bool(row.get("harmonized")) == kind] for kind in (0, 1))
    own, columns = set(pair_measures(harmonized)), {}
    for measure in (name for name in pair_measures(pairs) if name not in table):
        columns[measure] = pd.Series(np.nan, table.index)
        for is_harmonized, rows in table.groupby("harmonized"):
            source = harmonized if is_harmonized and measure in own else plain
            sessions = rows if source is harmonized else table[~table["harmonized"]]
            columns[measure][rows.index] = rows[PERSON].map(longest_pairs(sessions, source, measure)[measure])
    return pd.concat([table, pd.DataFrame(columns, table.index)], axis=1)


def pair_rates(table: pd.DataFrame, pairs: list[Row], measure: str) -> pd.DataFrame:
    """A measure of change by person, in the form of `person_changes`."""
    found = longest_pairs(table, pairs, measure)
    rate = (found[measure] / found[YEARS]).where(found[YEARS] >= MIN_YEARS_FOR_RATE)
    return found.assign(baseline=np.nan, change_per_year=rate)

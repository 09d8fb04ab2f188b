"""The user's own columns read as events, grades and follow-up times."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from smallvessel.algorithms.errors import InputError
from smallvessel.algorithms.stats.design import PERSON, as_numbers, control_level, level_names
from smallvessel.algorithms.stats.formula import Response

_ABSENT = {"0", "no", "n", "false", "none", "absent", "negative", "never", "alive", "censored"}
_PRESENT = {"yes", "y", "true", "present", "positive", "dead", "died", "event"}
# More distinct values than this make a measurement, which a linear model suits.
MAX_GRADES = 30


def occurrences(table: pd.DataFrame, outcome: Response) -> tuple[NDArray[np.bool_], str]:
    """Whether each row has the event, and that event as `column = level`."""
    column = outcome.status or outcome.column
    labels = level_names(table[column])
    levels = sorted(set(labels.tolist()))
    example = f"{outcome.function}({', '.join(outcome.sources)}, {levels[-1]})"
    if outcome.levels:
        event = _spelled(outcome.levels[0], levels, column)
    elif len(levels) > 2:
        other = f", or use ordinal({column})" * (outcome.function == "logistic")
        cause = f"{column} has {len(levels)} values ({', '.join(levels[:6])}), where an event has two"
        raise InputError(cause, f"Name the one that is the event, as in {example}{other}")
    elif len(levels) == 1 and not (outcome.status and levels[0].lower() in {"1", *_PRESENT}):
        raise InputError(f"There are too few events: {column} is {levels[0]} in everyone", "Add people")
    elif known := _evident_event(levels):
        event = known
    elif outcome.status:  # the wrong guess would be another analysis, not the inverse ratio
        cause = f"{column} holds {' and '.join(levels)}, either of which may be the event"
        raise InputError(cause, f"Name it, as in {example}")
    else:
        event = levels[-1] if as_numbers(table[column]) is None else max(levels, key=float)
    return labels == event, f"{column} = {event}"


def event_is_guessed(table: pd.DataFrame, outcome: Response) -> bool:
    """Whether only their order chose between a logistic outcome's two values, as with the codes 1 and 2."""
    levels = sorted(set(level_names(table[outcome.column]).tolist()))
    return outcome.function == "logistic" and not outcome.levels and not _evident_event(levels)


def _evident_event(levels: list[str]) -> str | None:
    absent = [level for level in levels if level.lower() in _ABSENT or level == control_level(levels)]
    absent = absent or [level for level in levels if level.lower().startswith(("no ", "non", "not ", "no_"))]
    present = [level for level in levels if level.lower() in _PRESENT]
    others = present or [level for level in levels if level not in absent]
    return others[0] if len(others) == 1 else None


def grades(table: pd.DataFrame, outcome: Response) -> tuple[NDArray[np.intp], str]:
    """Each row's grade, counted from 0, and the grades in their order as text."""
    column = outcome.column
    labels = level_names(table[column])
    levels = sorted(set(labels.tolist()))
    if outcome.levels:
        rank = {level.casefold(): at for at, level in enumerate(outcome.levels)}
        if unnamed := [level for level in levels if level.casefold() not in rank]:
            raise InputError(f"{outcome} does not place the value {unnamed[0]!r}", "Name every grade")
        levels.sort(key=lambda level: rank[level.casefold()])
    elif as_numbers(table[column]) is not None:
        levels.sort(key=float)
    else:
        remedy = (
            f"Name them from the lowest to the highest, in the form ordinal({column}, {', '.join(levels)})"
        )
        raise InputError(f"{column} holds words, whose order is not known", remedy)
    if len(levels) > MAX_GRADES:
        cause = f"{column} has {len(levels)} values, and an ordinal outcome may have {MAX_GRADES}"
        raise InputError(cause, "Leave out ordinal(), for a linear model")
    return pd.Index(levels).get_indexer(labels), f"{column}: {' < '.join(levels)}"


def follow_up(table: pd.DataFrame, outcome: Response) -> NDArray[np.float64]:
    if (times := as_numbers(table[outcome.column])) is None:
        cause = f"{outcome.column} holds labels, where the time to the event or to the last contact is needed"
        raise InputError(cause, "Write survival(time, event), with the time as a number")
    if (bad := np.flatnonzero(times < 0)).size:
        cause = f"{outcome.column} is {times[bad[0]]:g} for {table[PERSON].iloc[bad[0]]}"
        raise InputError(cause, "Give times of 0 or more, and n/a where the time is unknown")
    if set(times.tolist()) == {0, 1}:
        raise InputError(
            f"{outcome.column} holds only 0 and 1", "Write the time first: survival(time, event)"
        )
    return times


def _spelled(named: str, levels: list[str], column: str) -> str:
    for level in levels:
        if level.casefold() == named.casefold():
            return level
    raise InputError(f"{column} has no level {named!r}", f"Name one of {', '.join(levels[:20])}")

"""From a formula's terms and a table of sessions to a checked design matrix.

Tables here have a row a session, each person's in order of time, and a `participant_id` column.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import product

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import stats

from smallvessel.algorithms.errors import InputError
from smallvessel.algorithms.stats.formula import PERSON, Term, Variable, term_name

_CONTROL_NAMES = ("control", "controls", "ctrl", "ctl", "con", "hc", "healthy", "cn", "nc", "normal")
_CODE = re.compile(r"-?\d+(\.\d+)?", re.A)


@dataclass(frozen=True)
class Design:
    """`rows` are positions in the table. Column 0 is the intercept.

    A column is a `contrast` where it compares levels, so that its effect size is Cohen's d.
    `members` says which rows are at a contrast's level, or in its cell.
    """

    matrix: NDArray[np.float64]
    names: list[str]
    terms: list[str]
    contrast: list[bool]
    rows: NDArray[np.intp]
    people: NDArray[np.intp]
    members: NDArray[np.bool_]

    def columns_of(self, term: str) -> list[int]:
        return [column for column, name in enumerate(self.terms) if name == term]

    def within_people(self, column: int) -> bool:
        """Whether a column, or what the others leave of it, varies mostly between a person's visits.

        Where few people return, group:visit differs mostly between people. But the group explains that
        part, and only those who returned bear on the interaction.
        """
        values = self.matrix[:, column]
        if (share := self._share_within(values)) > 0.5 or share < 1e-12:
            return share > 0.5
        others = np.delete(self.matrix, column, axis=1)
        others /= np.maximum(np.linalg.norm(others, axis=0), 1e-300)
        return self._share_within(values - others @ np.linalg.lstsq(others, values)[0]) > 0.5

    def _share_within(self, values: NDArray) -> float:
        return float(np.var(centre_within(values, self.people)) / (np.var(values) or 1))


def centre_within(values: NDArray, people: NDArray[np.intp]) -> NDArray:
    """Each row less its person's mean. `people` numbers them from 0."""
    sums = np.zeros((people.max() + 1, *values.shape[1:]), dtype=values.dtype)
    np.add.at(sums, people, values)
    sums /= np.maximum(np.bincount(people), 1).reshape(-1, *[1] * (values.ndim - 1))
    return values - sums[people]


def control_level(levels: Sequence[str]) -> str | None:
    """The one level whose name says that it is the control group."""
    named = [
        level for level in levels if level.lower() in _CONTROL_NAMES or "control" in level.lower().split()
    ]
    return named[0] if len(named) == 1 else None


def level_names(column: pd.Series) -> NDArray[np.str_]:
    """A column as labels, so that the code 1 is "1" and not "1.0"."""
    return np.array(
        [f"{value:.15g}" if isinstance(value, float) else str(value) for value in column.tolist()]
    )


def require_columns(table: pd.DataFrame, columns: Sequence[str]) -> None:
    for column in columns:
        if column not in table:
            close = get_close_matches(column, [str(name) for name in table], n=3)
            raise InputError(
                f"There is no marker or column of participants.tsv named {column!r}",
                f"Did you mean {' or '.join(map(repr, close))}? Otherwise add it" if close else "Add it",
            )


def as_numbers(column: pd.Series) -> NDArray[np.float64] | None:
    """A column of numbers, or of labels that are all numeric codes, such as grades; else None."""
    if not pd.api.types.is_numeric_dtype(column):
        column = column.astype(object)
        if not all(_CODE.fullmatch(str(label)) for label in column.dropna().unique()):
            return None
    return column.to_numpy(float, na_value=np.nan)


def numeric_values(variable: Variable, table: pd.DataFrame) -> NDArray[np.float64]:
    """A numeric column with its function applied. It must have no gaps."""
    column, function = table[variable.column], variable.function
    if function == "C" or (values := as_numbers(column)) is None:
        raise InputError(
            f"{variable.column!r} holds labels where numbers are needed", "Name a numeric column"
        )
    if not np.ptp(values):
        raise _one_value(variable, f"{values[0]:g}")
    outside = {"log": values <= 0, "log1p": values <= -1, "sqrt": values < 0, "boxcox": values < 0}
    if (bad := np.flatnonzero(outside.get(function or "", []))).size:
        raise InputError(
            f"{variable} is undefined for {table[PERSON].iloc[bad[0]]}, whose value is {values[bad[0]]:g}",
            "Use log1p or boxcox for values that can be 0",
        )
    if function == "boxcox":
        shifted = values + (values[values > 0].min() / 2 if values.min() == 0 else 0)
        # Scaled by the geometric mean, or values as small as a diffusivity would lose their digits.
        scaled = shifted / stats.gmean(shifted)
        return stats.boxcox(scaled, np.clip(stats.boxcox_normmax(scaled, method="mle"), -5, 5))
    functions = {
        "log": np.log,
        "log1p": np.log1p,
        "sqrt": np.sqrt,
        "square": np.square,
        "zscore": stats.zscore,
    }
    return functions[function](values) if function else values


def build_design(table: pd.DataFrame, terms: Sequence[Term]) -> Design:
    """The design of the rows that have every variable, with levels coded against a reference.

    The reference is the one given to C(), else a categorical column's first, else a control group,
    else the first in sorted order. Beside an interaction, a variable's effect is that at the other's
    mean, or averaged over the other's levels with equal weights (type III, as with sum coding).
    """
    columns = list(dict.fromkeys(variable.column for term in terms for variable in term))
    require_columns(table, columns)
    rows = np.flatnonzero(np.all([table[column].notna().to_numpy() for column in columns], axis=0))
    if not rows.size:
        raise InputError(f"No usable session has a value of {' and '.join(columns)}", "Check the table")
    used = table if len(rows) == len(table) else table.iloc[rows]
    vectors, names, owners, contrast = [np.ones(len(rows))], ["intercept"], ["intercept"], [False]
    members = [np.ones(len(rows), dtype=bool)]
    for term in terms:
        _require_margins(term, terms)
        codes = [_code(variable, used) for variable in term]
        # Products of 0/1 columns would confine the lower terms to the other factors' reference levels.
        centres = [
            1 / (len(code) + 1) if len(term) > 1 and _is_factor(variable, used) else 0
            for variable, code in zip(term, codes, strict=True)
        ]
        for parts in product(*(code.items() for code in codes)):
            coded = np.transpose([values for _, values in parts])
            vectors.append(np.prod(coded - centres, axis=1))
            members.append(np.all(coded != 0, axis=1))
            names.append(":".join(name for name, _ in parts))
            owners.append(term_name(term))
            contrast.append(all(_is_factor(variable, used) for variable in term))
    people = pd.factorize(used[PERSON])[0]
    design = Design(np.transpose(vectors), names, owners, contrast, rows, people, np.transpose(members))
    _check_rank(design)
    return design


def plain_columns(variable: Variable, table: pd.DataFrame) -> dict[str, NDArray[np.float64]]:
    """A variable's columns by name: its numbers as they are, or 0 and 1 for each level but the reference."""
    if _is_factor(variable, table):
        return _code(variable, table)
    return {str(variable): numeric_values(variable, table)}


def _is_factor(variable: Variable, table: pd.DataFrame) -> bool:
    numeric = pd.api.types.is_numeric_dtype(table[variable.column])
    return variable.function == "C" or (variable.function is None and not numeric)


def _require_margins(term: Term, terms: Sequence[Term]) -> None:
    """Without b, the coding of a:b would quietly force b's effect to 0 in a's reference level."""
    for variable in term:
        rest = set(term) - {variable}
        if rest and rest not in map(set, terms):
            raise InputError(
                f"The model has {term_name(term)} without its parts", f"Write {' * '.join(map(str, term))}"
            )


def _code(variable: Variable, table: pd.DataFrame) -> dict[str, NDArray[np.float64]]:
    if not _is_factor(variable, table):
        values = numeric_values(variable, table)
        return {str(variable): values - values.mean()}
    column = table[variable.column]
    labels = level_names(column)
    levels = sorted(set(labels.tolist()))
    if len(levels) == 1:
        raise _one_value(variable, repr(levels[0]))
    everyone = table[PERSON].to_numpy()
    for level in levels:
        if len(people := set(everyone[labels == level])) == 1:
            raise InputError(
                f"{variable.column} {level!r} is a group of one ({people.pop()})",
                "Merge it with another group, or leave that person out",
            )
    if variable.reference is not None and variable.reference not in levels:
        cause = f"{variable.column} has no level {variable.reference!r}"
        raise InputError(cause, f"Name one of {', '.join(levels)}")
    declared = list(column.cat.categories) if isinstance(column.dtype, pd.CategoricalDtype) else []
    choices = (variable.reference, *declared, control_level(levels), levels[0])
    reference = next(level for level in choices if level in levels)
    return {
        f"{variable.column}[{level} - {reference}]": (labels == level).astype(float)
        for level in levels
        if level != reference
    }


def _one_value(variable: Variable, value: str) -> InputError:
    cause = f"{variable.column} has one value, {value}, in the sessions that can be used"
    return InputError(cause, "Leave it out of the model")


def _check_rank(design: Design) -> None:
    between = sum(not design.within_people(column) for column in range(len(design.names)))
    people, sessions = design.people.max() + 1, len(design.rows)
    if people <= between or sessions <= len(design.names):
        cause = f"The model has {len(design.names)} parameters and only {people} people"
        raise InputError(cause, "Use fewer terms, or more people")
    scaled = design.matrix / np.maximum(np.linalg.norm(design.matrix, axis=0), 1e-300)
    for column in np.flatnonzero(np.abs(np.diag(np.linalg.qr(scaled, mode="r"))) < 1e-8)[:1]:
        weights = np.linalg.lstsq(scaled[:, :column], scaled[:, column])[0]
        others = [design.names[at] for at in np.flatnonzero(np.abs(weights) > 1e-6)]
        how = f"follows from {', '.join(others)}" if design.members[:, column].any() else "applies to nobody"
        raise InputError(
            f"The design is rank-deficient: {design.names[column]} {how}",
            "Drop one of these terms, since the data cannot tell them apart",
        )

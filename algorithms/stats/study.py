"""What a cohort's columns mean, and the record of analyses that it could not carry."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from smallvessel.algorithms.errors import InputError
from smallvessel.algorithms.stats.design import PERSON
from smallvessel.algorithms.stats.formula import Term, Variable

Row = dict[str, Any]
Result = TypeVar("Result")

POOLED = "all"
PARTS_SEPARATOR = "; "
_CELL_CHARACTERS = 30_000  # a spreadsheet's cell holds 32,767


@dataclass
class Omissions:
    """For each analysis and reason, the parts of it that were left out."""

    reasons: dict[tuple[str, str], dict[str, None]] = field(default_factory=dict)

    def add(self, analysis: str, reason: str, *parts: str) -> None:
        self.reasons.setdefault((analysis, reason), {}).update(dict.fromkeys(filter(None, parts)))

    @contextmanager
    def attempt(self, analysis: str, part: str = "") -> Iterator[None]:
        """Record data that the block refuses, and go on."""
        try:
            yield
        except InputError as error:
            self.add(analysis, str(error), part)

    @property
    def rows(self) -> list[Row]:
        """One for each analysis and reason, or several where the parts would overflow a cell."""
        rows = []
        for (analysis, reason), parts in self.reasons.items():
            names, longest = list(parts), max(map(len, parts), default=0)
            step = max(_CELL_CHARACTERS // (longest + len(PARTS_SEPARATOR)), 1)
            rows += [
                {"analysis": analysis, "part": PARTS_SEPARATOR.join(names[at : at + step]), "reason": reason}
                for at in range(0, len(names) or 1, step)
            ]
        return rows


@dataclass(frozen=True)
class Study:
    """The columns of group and site, and the control group's name; None for what the cohort lacks."""

    group: str | None = None
    site: str | None = None
    control: str | None = None

    def controls(self, table: pd.DataFrame) -> pd.DataFrame:
        """The controls' rows, or everyone's where the study has no control group."""
        return table[table[self.group] == self.control] if self.control else table

    def patients(self, table: pd.DataFrame) -> pd.DataFrame:
        """The rows of the other groups, or everyone's where the study has no control group."""
        if not self.control:
            return table
        return table[table[self.group].notna() & (table[self.group] != self.control)]

    def patient_groups(self, table: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame]]:
        """Each group but the controls, with the rows of both."""
        column = self._group_column()
        if not self.control:
            raise InputError(f"No level of {column} is known as the controls", "Give --control-group")
        if not (names := levels(self.patients(table), column)):
            raise InputError("Everyone with these data is a control", "Add patients")
        for name in names:
            yield name, table[table[column].isin([name, self.control])]

    @property
    def contrast(self) -> Term:
        """The term that compares a group with the controls."""
        return (Variable(self.group or "group", "C", self.control),)

    def by_site(self, table: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame]]:
        """Everyone together, then each site where there are several."""
        yield POOLED, table
        if len(sites := levels(table, self.site)) > 1:
            yield from ((site, table[table[self.site] == site]) for site in sites)

    def comparable_groups(self, table: pd.DataFrame) -> pd.DataFrame:
        """The rows of the groups that have two or more people."""
        rows = without_singletons(table, column := self._group_column())
        if len(levels(rows, column)) < 2:
            raise InputError("Fewer than two groups have two or more people with these data", "Add some")
        return rows

    def _group_column(self) -> str:
        if not self.group:
            raise InputError("participants.tsv has no group column", "Name one with --group-column")
        return self.group

    def comparable_sites(self, table: pd.DataFrame) -> pd.DataFrame:
        """The controls of the sites that have two or more of them."""
        if not self.site:
            raise InputError("participants.tsv has no site column", "Name one with --site-column")
        controls = without_singletons(self.controls(table), self.site)
        if len(levels(controls, self.site)) < 2:
            who = "controls" if self.control else "people"
            raise InputError(f"Fewer than two sites have two or more {who} with these data", "Add some")
        return controls


def levels(table: pd.DataFrame, column: str | None) -> list[str]:
    return sorted(table[column].dropna().unique()) if column else []


def first_sessions(table: pd.DataFrame) -> pd.DataFrame:
    return table[~table[PERSON].duplicated()]


def without_singletons(table: pd.DataFrame, column: str) -> pd.DataFrame:
    """The rows whose level of `column` has two or more people."""
    labels = table[column].tolist()
    people = Counter(label for label, _ in set(zip(labels, table[PERSON].tolist(), strict=True)))
    return table[table[column].notna() & np.array([people[label] > 1 for label in labels], dtype=bool)]


def adjusted(
    fit: Callable[[pd.DataFrame, list[Term]], Result], table: pd.DataFrame, *terms: Term
) -> tuple[Result, str]:
    """`fit` with age and sex added as far as the data allow, and the names of those that were."""
    usable = [
        column
        for column in ("age", "sex")
        if column in table
        and all(variable.column != column for term in terms for variable in term)
        and table[column].notna().mean() > 0.5
        and table[column].nunique() > 1
    ]
    while True:
        # The only person of a sex is fitted exactly, so leaving them out changes no estimate.
        rows = without_singletons(table, "sex") if "sex" in usable else table
        try:
            return fit(rows, [*terms, *((Variable(column),) for column in usable)]), ", ".join(usable)
        except InputError:
            if not usable:
                raise
            usable.pop()

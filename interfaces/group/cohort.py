"""The cohort as the group level's nodes see it: markers, covariates and files, session by session."""

import json
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from smallvessel.algorithms.stats.design import PERSON
from smallvessel.algorithms.stats.formula import Formula, Variable
from smallvessel.algorithms.stats.study import Row, Study
from smallvessel.interfaces.group.over_time import pair_measures, with_pairs, with_years
from smallvessel.interfaces.io.files import plain
from smallvessel.interfaces.publishing.records import DONE as DONE
from smallvessel.resources.marker_definitions import is_main

STATUS = "processing_status"


@dataclass
class Cohort:
    """`rows` has one entry for each session and state of harmonization, a person's in order of time.

    Beside its columns, a row has `_years` (a time, for rates of change), `_report`, `_mask`,
    `_excluded` (a mask of other lesions), `_tracts` (tables by pipeline), `_skeleton` (files by
    parameter) and `_connectomes` (files by atlas and weight).
    `stamps` dates those files, so that a node runs again when one changes. Where some results are
    ruled out, `_withheld` has the reason by its short cause, and `_unused` lists the markers.
    `unscanned` has, column by column, the people of participants.tsv who have no folder.
    """

    rows: list[Row]
    covariates: list[str]
    markers: list[str]
    study: Study
    notes: list[str] = field(default_factory=list)
    stamps: dict[str, list[int]] = field(default_factory=dict)
    methods: list[str] = field(default_factory=list)  # the participant level's
    unscanned: dict[str, list] = field(default_factory=dict)
    pairs: list[Row] = field(default_factory=list)  # the change pipeline's, of usable sessions
    unused_pairs: dict[str, str] = field(default_factory=dict)  # by name, the reason
    agreement: list[Row] = field(default_factory=list)  # between raters

    def as_text(self) -> str:
        """Two lines of JSON, of which most nodes read only the first."""
        scanned = {name: value for name, value in vars(self).items() if name != "unscanned"}
        return f"{json.dumps(plain(scanned))}\n{json.dumps(self.unscanned)}\n"

    @classmethod
    def load(cls, path: str | Path, unscanned: bool = False) -> "Cohort":
        with open(path, encoding="utf-8") as lines:
            content = json.loads(next(lines)) | ({"unscanned": json.loads(next(lines))} if unscanned else {})
        return cls(study=Study(**content.pop("study")), **content)

    @property
    def numeric_markers(self) -> list[str]:
        return [name for name in self.markers if self._kinds(name) == {float}]

    def _kinds(self, column: str) -> set[type]:
        return {type(row[column]) for row in self.rows if row.get(column) is not None}

    def table(self) -> pd.DataFrame:
        """The usable rows, with their positions in `rows` as the index, and what other visits add."""
        usable = {at: row for at, row in enumerate(self.rows) if row[STATUS] == DONE}
        table = pd.DataFrame(list(usable.values()), list(usable))
        for column in (*self.covariates, *self.markers, "_years"):
            values = [
                None if column in row.get("_unused", ()) else row.get(column) for row in usable.values()
            ]
            table[column] = pd.Series(
                values, table.index, float if self._kinds(column) <= {float} else object
            )
        if self.study.group and self.study.control:
            others = sorted(set(table[self.study.group].dropna()) - {self.study.control})
            table[self.study.group] = pd.Categorical(table[self.study.group], [self.study.control, *others])
        visits = list(dict.fromkeys(table["session_id"].dropna()))
        table["session_id"] = pd.Categorical(table["session_id"], visits)
        return with_pairs(with_years(table, self.rows), self.pairs)

    def variants(self) -> Iterator[tuple[bool, pd.DataFrame, list[str]]]:
        """Unharmonized, then harmonized: the rows, and the numeric markers that they measured.

        Harmonized rows repeat the markers that harmonization does not touch, such as WMH volume;
        those are not their own. A gap in a harmonized row stays a gap.
        """
        table, numeric = self.table(), self.numeric_markers
        plain = table[~table["harmonized"]].set_index("_session")
        for harmonized in (False, True):
            rows = table[table["harmonized"] == harmonized].copy()
            own = [marker for marker in numeric if rows[marker].notna().any()]
            for marker in list(own) if harmonized else ():
                before = plain[marker].reindex(rows["_session"]).to_numpy()
                if (rows[marker].isna() | (rows[marker] == before)).all():
                    own.remove(marker)
            if len(rows):
                yield harmonized, rows, own

    def unharmonized_markers(self) -> list[str]:
        """The numeric markers that no harmonized row has, where there are such rows."""
        rows = [row for row in self.rows if row["harmonized"] and row[STATUS] == DONE]
        absent = [name for name in self.markers if rows and all(row.get(name) is None for row in rows)]
        return [name for name in absent if self._kinds(name) == {float}]

    def with_masks(self) -> pd.DataFrame:
        """One row for each session that has a lesion mask."""
        table = self.table()
        return table[table["_mask"].notna()]


def main_markers(markers: list[str]) -> list[str]:
    return [marker for marker in markers if is_main(marker)]


def outcomes_of(formula: Formula, cohort: Cohort, harmonized: bool, own: list[str]) -> list[Variable]:
    """A formula's outcomes in one variant, without those that would only repeat the unharmonized test.

    A test that needs a marker which was not harmonized is kept, so that its failure is recorded.
    """
    absent = cohort.unharmonized_markers() if harmonized else []
    changed = {*own, *absent, *pair_measures([pair for pair in cohort.pairs if pair["harmonized"]])}
    repeats = harmonized and changed.isdisjoint(formula.predictors)
    measured = [marker for marker in cohort.numeric_markers if marker not in absent] if harmonized else own
    every = [Variable(marker) for marker in main_markers(measured) if marker not in formula.predictors]
    return [
        outcome
        for outcome in formula.outcomes or every
        if not repeats or changed.intersection(outcome.sources)
    ]


def flags_of(row: Row) -> list[str]:
    return row["quality_flags"].split(",") if row["quality_flags"] else []


def add_flag(row: Row, flag: str) -> None:
    row["quality_flags"] = ",".join(sorted({*flags_of(row), flag}))


def session_name(row: Row | pd.Series) -> str:
    session = row["session_id"]
    return f"{row[PERSON]}_{session}" if isinstance(session, str) else row[PERSON]

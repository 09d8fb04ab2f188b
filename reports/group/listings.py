"""The page's tables, narrow enough to keep names, estimates and p values in sight together."""

from collections.abc import Collection
from dataclasses import dataclass

from smallvessel.algorithms.stats.study import PARTS_SEPARATOR
from smallvessel.reports.group.data import Row, split
from smallvessel.reports.page import show
from smallvessel.resources.group_definitions import describe_file

_MAX_ROWS = 200
_MAX_PARTS = 12
# These are in the files alone.
_HIDDEN = {"sessions", "effect_kind", "t_map", "pfwe_map", "epsilon", "df_term", "se", "t", "df"}
# These stand once, over the rows that share them.
_HEADINGS = (
    *("model", "family", "atlas", "harmonized", "weight", "adjusted_for", "method", "threshold"),
    *("within_people", "controls", "reference", "permutations", "event"),
)
_INTERVALS = {
    "ci": ("estimate", "difference", "change_per_year"),
    "effect_ci": ("effect_size",),
}


@dataclass(frozen=True)
class Passage:
    heading: str
    warning: str | None
    rows: list[list[str]]


@dataclass(frozen=True)
class Listing:
    """The first `shown` of a table's `total` rows, and the file that has them all."""

    title: str
    description: str
    file: str
    columns: list[str]
    passages: list[Passage]
    shown: int
    total: int


def listing(
    name: str, rows: list[Row], total: int = 0, over: Collection[str] = (), hidden: Collection[str] = ()
) -> Listing:
    """Of the table `name`, which has `total` rows if `rows` are not all. `over` are further headings."""
    about, shown = describe_file(f"{name}.tsv"), [_with_intervals(row) for row in rows[:_MAX_ROWS]]
    names = [
        column
        for column in (shown[0] if shown else ())
        if column not in (*_HIDDEN, *hidden, "warning") and any(row[column] is not None for row in shown)
    ]
    headings = [column for column in names if column in (*_HEADINGS, *over)]
    columns = sorted((column for column in names if column not in headings), key="r_squared".__eq__)
    passages = [
        Passage(_heading(own[0], headings), warning, [[_cell(row, at) for at in columns] for row in own])
        for (warning, *_), own in split(shown, "warning", *headings).items()
    ]
    total = total or len(rows)
    return Listing(about["title"], about["description"], f"{name}.tsv", columns, passages, len(shown), total)


def _cell(row: Row, column: str) -> str:
    return _short(row[column]) if "p" in column.split("_") else show(row[column])


def _heading(row: Row, columns: list[str]) -> str:
    said = [
        column.replace("_", " ") + ("" if row[column] is True else f": {show(row[column])}")
        for column in columns
        if row[column]
    ]
    return "; ".join(said)


def _with_intervals(row: Row) -> Row:
    """Each interval in the cell of what it is about, and a ratio under its own name."""
    joined = dict(row)
    for stem in [column.removesuffix("_low") for column in row if column.endswith("ci_low")]:
        low, high = joined.pop(f"{stem}_low"), joined.pop(f"{stem}_high")
        choices = _INTERVALS.get(stem, [stem.removesuffix("_ci")])
        column = next(
            name for name in choices if name in row and (stem != "ci" or f"{name}_ci_low" not in row)
        )
        if row[column] is not None and (low, high) != (None, None):
            joined[column] = f"{_short(row[column])} ({_short(low)}\xa0to\xa0{_short(high)})"
    if (kind := row.get("effect_kind") or "").endswith("_ratio"):
        joined["effect_size"] = f"{kind[0].upper()}R {show(joined['effect_size'])}"
    return joined


def _short(value: float | None) -> str:
    return show(value and float(f"{value:.3g}"))


def omissions(rows: list[Row]) -> list[Row]:
    """The rows of left_out.tsv, one for each analysis and reason, with the first parts named."""
    merged = []
    for (analysis, reason), own in split(rows, "analysis", "reason").items():
        parts = [part for row in own if row["part"] for part in row["part"].split(PARTS_SEPARATOR)]
        more = f" and {len(parts) - _MAX_PARTS:,} more" * (len(parts) > _MAX_PARTS)
        named = PARTS_SEPARATOR.join(parts[:_MAX_PARTS]) + more
        merged.append({"analysis": analysis, "part": named, "reason": reason})
    return merged

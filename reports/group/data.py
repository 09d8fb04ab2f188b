"""The published tables, as the page's parts read them."""

import math
import re
from collections.abc import Collection, Iterable
from typing import Any, Protocol

from smallvessel.algorithms.image.volume import Volume
from smallvessel.algorithms.stats.study import Row

# Labels that may look like numbers.
_TEXT = {
    *("group", "site", "site_a", "site_b", "node", "node_a", "node_b", "atlas", "part", "marker"),
    *("level", "term", "reference", "characteristic", "rater_a", "rater_b", "used", "sites", "groups"),
}


class PublishedGroup(Protocol):
    """`group/`. Names are paths within it, a table's without `.tsv`; an absent table has no rows."""

    record: dict[str, Any]

    @property
    def groups(self) -> list[str]:
        """Of the usable sessions, the controls first."""

    def table(self, name: str) -> Iterable[dict[str, str]]: ...

    def usable_sessions(self) -> Iterable[dict[str, str]]: ...

    def volume(self, name: str) -> Volume: ...

    def text(self, name: str) -> str: ...


def read_rows(published: PublishedGroup, name: str, **among: Collection[str]) -> list[Row]:
    """A table's rows, or those whose cells are `among` the given ones."""
    rows = [row for row in published.table(name) if all(row[at] in some for at, some in among.items())]
    return _typed(published, rows)


def read_sessions(published: PublishedGroup) -> list[Row]:
    """The usable rows of markers.tsv, without the markers that the analyses left out."""
    rows = _typed(published, published.usable_sessions())
    return [row | dict.fromkeys(filter(None, (row.get("left_out_markers") or "").split(","))) for row in rows]


def _typed(published: PublishedGroup, rows: Iterable[dict[str, str]]) -> list[Row]:
    labels = _TEXT | {published.record["study"][role] for role in ("group", "site")}
    return [{column: _value(cell, column in labels) for column, cell in row.items()} for row in rows]


def _value(cell: str, is_label: bool) -> Any:
    if cell == "n/a":
        return None
    if not is_label:
        if cell in ("true", "false"):
            return cell == "true"
        try:
            if math.isfinite(number := float(cell)):
                return number
        except ValueError:
            pass
    return re.sub("^'(?=[=+@-])", "", cell)  # the mark that keeps it text in a spreadsheet


def split(rows: Iterable[Row], *columns: str) -> dict[tuple, list[Row]]:
    """The rows by their values in `columns`, in order of first appearance."""
    parts: dict[tuple, list[Row]] = {}
    for row in rows:
        parts.setdefault(tuple(row.get(column) for column in columns), []).append(row)
    return parts


def model_number(published: PublishedGroup, model: str) -> int:
    """A formula's place on the command line, which its files are named by."""
    return published.record["models"].index(model) + 1


def session_name(row: Row) -> str:
    return " ".join(filter(None, (row["participant_id"], row.get("session_id"))))

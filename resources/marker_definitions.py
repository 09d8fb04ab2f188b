"""The data dictionary of markers.tsv, from the files in markers/.

A file names the `pipeline` whose markers it holds. An entry has a `description`, and may have `units`, a
`headline` (its label at the top of a report) and `main = true` (a marker of disease, which the standard
analyses test, as against a measure of the scan's quality or of one region).
"""

import tomllib
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import Any

PER_YEAR = "_per_year"  # ends the column of a rate, which an entry with `rate = true` has
FOLDER = Path(__file__).parent / "markers"
# Files in this order give the columns theirs; any other follows.
_ORDER = ("session", "wmh", "anatomy", "diffusion", "network")


@cache
def marker_definitions() -> dict[str, dict[str, Any]]:
    """Each column's entry, with its `pipeline`."""
    paths = sorted(FOLDER.glob("*.toml"))
    paths.sort(key=lambda path: _ORDER.index(path.stem) if path.stem in _ORDER else len(_ORDER))
    definitions: dict[str, dict[str, Any]] = {}
    for path in paths:
        entries = tomllib.loads(path.read_text("utf-8"))
        pipeline = entries.pop("pipeline", None)
        definitions |= {column: {"pipeline": pipeline, **entry} for column, entry in entries.items()}
    return definitions


def in_defined_order(columns: Iterable[str]) -> list[str]:
    rank = {column: position for position, column in enumerate(marker_definitions())}
    return sorted(columns, key=lambda column: (rank.get(column, len(rank)), column))


def describe(column: str) -> dict[str, str]:
    """A column's entry in a BIDS sidecar."""
    base = _defined_name(column)
    entry = marker_definitions()[base] if base else {"description": column}
    if entry.get("rate") and column == f"{base}{PER_YEAR}":
        return {"Description": f"{entry['description']}, a year", "Units": f"{entry.get('units', '1')}/year"}
    variant = f" ({column[len(base) + 1 :]})" if base and base != column else ""
    units = {"Units": entry["units"]} if entry.get("units") else {}
    return {"Description": entry["description"] + variant, **units}


def pipeline_of(column: str) -> str | None:
    """None for a column that is not defined, or that only says which row it is."""
    return marker_definitions()[base]["pipeline"] if (base := _defined_name(column)) else None


def pipelines_in_order(names: Iterable[str]) -> list[str]:
    """In the order of their columns."""
    order = list(dict.fromkeys(entry["pipeline"] for entry in marker_definitions().values()))
    return sorted(names, key=lambda name: (order.index(name) if name in order else len(order), name))


def identity_columns() -> list[str]:
    return [column for column, entry in marker_definitions().items() if not entry["pipeline"]]


def is_main(column: str) -> bool:
    return marker_definitions().get(column, {}).get("main", False)


def headlines() -> dict[str, str]:
    """Labels by column."""
    return {name: entry["headline"] for name, entry in marker_definitions().items() if "headline" in entry}


def _defined_name(column: str) -> str | None:
    """`degree_schaefer100` is defined by `degree`."""
    while column and column not in marker_definitions():
        column = column.rpartition("_")[0]
    return column or None

"""The data dictionary of markers.tsv, from the files in markers/."""

import tomllib
from collections.abc import Iterable
from functools import cache
from pathlib import Path

# Files in this order give the columns theirs; any other follows.
_ORDER = ("session", "wmh", "anatomy", "diffusion", "network")


@cache
def marker_definitions() -> dict[str, dict[str, str]]:
    """`description` and, where there are any, `units`, by column."""
    paths = sorted((Path(__file__).parent / "markers").glob("*.toml"))
    paths.sort(key=lambda path: _ORDER.index(path.stem) if path.stem in _ORDER else len(_ORDER))
    return {key: entry for path in paths for key, entry in tomllib.loads(path.read_text("utf-8")).items()}


def in_defined_order(columns: Iterable[str]) -> list[str]:
    rank = {column: position for position, column in enumerate(marker_definitions())}
    return sorted(columns, key=lambda column: (rank.get(column, len(rank)), column))


def describe(column: str) -> dict[str, str]:
    """A column's entry in a BIDS sidecar. `degree_schaefer100` takes that of `degree`."""
    definitions = marker_definitions()
    base = max((key for key in definitions if f"{column}_".startswith(f"{key}_")), key=len, default=None)
    entry = definitions[base] if base else {"description": column}
    variant = f" ({column[len(base) + 1 :]})" if base and base != column else ""
    units = {"Units": entry["units"]} if entry.get("units") else {}
    return {"Description": entry["description"] + variant, **units}

"""One table of subjects or sessions: whose each row is, its cells as typed, and what its sidecar says."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from smallvessel.algorithms.errors import InputError
from smallvessel.interfaces.io.covariates import clean_cell
from smallvessel.interfaces.io.tables import read_columns, read_json

_STANDARD_COLUMNS = ("participant_id", "session_id", "age", "sex", "site", "group", "acq_time")
_IDS = {"participant_id": "sub-", "session_id": "ses-"}

Key = tuple[str, str | None]


@dataclass(frozen=True)
class PeopleTable:
    """`keys` has each row's subject and session, and `columns` the other cells."""

    path: Path
    keys: list[Key]
    columns: dict[str, list[str]]
    sidecar: dict[str, dict[str, Any]]

    def units(self, column: str) -> str | None:
        units = self.sidecar.get(column, {}).get("Units")
        return clean_cell(units) if isinstance(units, str) else None

    def levels(self, column: str) -> dict[str, str]:
        """What each code means. BIDS gives a level as a text, or as an object with a Description."""
        levels = self.sidecar.get(column, {}).get("Levels")
        if isinstance(levels, list):
            return {str(code): str(code) for code in levels}
        return {
            code.strip(): str(
                meaning.get("Description", "") if isinstance(meaning, dict) else meaning
            ).strip()
            for code, meaning in (levels.items() if isinstance(levels, dict) else ())
        }


def read_people_table(path: Path, subject: str | None, sidecars: dict[Path, dict]) -> PeopleTable:
    """`subject` is the folder of a sub-X_sessions.tsv. `sidecars` keeps those that have been read."""
    columns: dict[str, list[str]] = {}
    for name, cells in read_columns(path).items():
        if columns.setdefault(_standard_name(name), cells) is not cells:
            raise InputError(
                f"the column {_standard_name(name)!r} stands twice", "Rename or remove one", path
            )
    if not any(columns.values()):
        return PeopleTable(path, [], {}, {})
    needed = "session_id" if subject else "participant_id"
    if needed not in columns:
        cause = f"there is no column {needed!r} (its columns are {', '.join(columns)})"
        raise InputError(cause, f"Make the first line a header that has {needed}", path)
    count = len(columns[needed])
    named, sessions = (_labels(columns.pop(name, None), count, prefix) for name, prefix in _IDS.items())
    if None in (given := sessions if subject else named):
        raise InputError(f"row {given.index(None) + 1} under the header has no {needed}", "Fill it in", path)
    subjects = [subject[4:]] * count if subject else [label or "" for label in named]
    described: dict[str, dict[str, Any]] = {}
    for place in [path.parent.parent / "sessions.json"] * bool(subject) + [path.with_suffix(".json")]:
        if place not in sidecars:
            sidecars[place] = _read_sidecar(place) if place != path else {}
        described |= sidecars[place]
    return PeopleTable(path, list(zip(subjects, sessions, strict=True)), columns, described)


def _read_sidecar(path: Path) -> dict[str, dict[str, Any]]:
    if not (path.stat().st_size if path.exists() else path.is_symlink()):
        return {}
    return {_standard_name(name): entry for name, entry in read_json(path).items() if isinstance(entry, dict)}


def _standard_name(name: str) -> str:
    plain = re.sub(r"[\s_-]+", "_", name.lower())
    return plain if plain in _STANDARD_COLUMNS else name


def _labels(cells: list[str] | None, count: int, prefix: str) -> list[str | None]:
    if cells is None:
        return [None] * count
    return [text[4:] if text and text[:4].lower() == prefix else text for text in map(clean_cell, cells)]

"""Covariates by subject and session, from participants.tsv and the sessions tables."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from difflib import get_close_matches
from pathlib import Path

from smallvessel.algorithms.errors import InputError
from smallvessel.interfaces.covariates import AmbiguousCell, Value, as_label, clean_cell, read_column
from smallvessel.interfaces.tables import read_table

_STANDARD_COLUMNS = ("participant_id", "session_id", "age", "sex", "site", "group", "acq_time")
_VISIT_WORDS = (
    r"screen(ing)?",
    r"pre|before|bl|base(line)?|first|test|scan",
    r"mid|second",
    r"third",
)

Key = tuple[str, str | None]


@dataclass
class Participants:
    """Subjects and sessions go by their labels, without `sub-` and `ses-`.

    A column holds numbers or labels, with None for what is missing. A column with an ambiguous
    cell stays text, and is refused by `require`: a fault in a column that nobody uses stops nothing.
    """

    path: Path
    columns: list[str] = field(default_factory=list)
    rows: dict[Key, dict[str, Value]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    faults: dict[str, InputError] = field(default_factory=dict)

    @property
    def subjects(self) -> list[str]:
        return list(dict.fromkeys(subject for subject, _ in self.rows))

    def covariates(self, subject: str, session: str | None = None) -> dict[str, Value]:
        """Every column's value. A session's own row overrides its subject's."""
        values: dict[str, Value] = dict.fromkeys(self.columns)
        values |= self.rows.get((subject, None), {})
        for column, value in self.rows.get((subject, session), {}).items():
            # A site or sex carries over to a visit that lacks it; an age or a score does not.
            if value is not None or not isinstance(values[column], str):
                values[column] = value
        return values

    def label(self, subject: str, session: str | None, column: str) -> str | None:
        """A value as the name of a site or group, even where the column holds numeric codes."""
        return as_label(self.covariates(subject, session)[column])

    def require(self, *columns: str) -> None:
        """Refuse columns that are absent or cannot be read without guessing."""
        for column in columns:
            if column in self.faults:
                raise self.faults[column]
            if column not in self.columns:
                spellings = {name.lower(): name for name in self.columns}
                close = [spellings[name] for name in get_close_matches(column.lower(), spellings, n=1)]
                remedy = f"Did you mean {close[0]!r}? Otherwise add it" if close else "Add it"
                there = f"its columns are {', '.join(self.columns)}" if self.columns else "it has none"
                cause = f"there is no column {column!r} ({there})"
                raise InputError(cause if self.rows else f"{column!r} is needed from it", remedy, self.path)

    def visit_order(self, subject: str, sessions: Iterable[str | None]) -> list[str | None]:
        """Sessions from first to last: by `acq_time`, else by age, else by their labels."""
        ordered = sorted(sessions, key=lambda session: _label_order(session or ""))
        for column in ("age", "acq_time"):
            times = [self.rows.get((subject, session), {}).get(column) for session in ordered]
            if all(isinstance(time, float) or re.match(r"\d{4}-\d\d-\d\d", time or "") for time in times):
                ordered = [ordered[at] for _, at in sorted(zip(times, range(len(times)), strict=True))]
        return ordered


def read_participants(bids_dir: str | Path) -> Participants:
    """Read participants.tsv, sessions.tsv and each sub-X_sessions.tsv. Any of them may be absent."""
    root = Path(bids_dir)
    tables: dict[Path, str | None] = {
        path: None
        for path in (root / "participants.tsv", root / "sessions.tsv")
        if path.exists() or path.is_symlink()
    }
    tables |= {path: path.parent.name for path in sorted(root.glob("sub-*/sub-*_sessions.tsv"))}
    return _read(root / "participants.tsv", tables)


def read_people(path: str | Path) -> Participants:
    """Read one table with a `participant_id` column, and perhaps a `session_id`, from anywhere."""
    return _read(Path(path), {Path(path): None})


def _read(main: Path, tables: dict[Path, str | None]) -> Participants:
    cells: dict[str, list[tuple[Key, Path, str]]] = {}
    people = Participants(main)
    for path, subject in tables.items():
        for number, row in enumerate(read_table(path), start=1):
            row = _standard_names(row, path)
            key = _key(row, subject, number, path)
            people.rows.setdefault(key, {})
            for column, cell in row.items():
                cells.setdefault(column, []).append((key, path, cell))
    for column, entries in cells.items():
        people.columns.append(column)
        try:
            values, notes = read_column(column, [cell for *_, cell in entries])
        except AmbiguousCell as fault:
            key, path, cell = entries[fault.row]
            cause = f"in the row of {_name(key)}, column {column!r}, {cell!r} {fault.cause}"
            people.faults[column] = InputError(cause, fault.remedy, path)
            values, notes = [clean_cell(cell) for *_, cell in entries], []
        people.notes += notes
        for (key, path, _), value in zip(entries, values, strict=True):
            if (earlier := people.rows[key].setdefault(column, value)) != value:
                cause = f"{_name(key)} has two rows, with {earlier!r} and {value!r} in column {column!r}"
                raise InputError(cause, "Keep one, or tell them apart in a session_id column", path)
    return people


def _standard_names(row: dict[str, str], path: Path) -> dict[str, str]:
    renamed: dict[str, str] = {}
    for name, cell in row.items():
        plain = re.sub(r"[\s_-]+", "_", name.lower())
        name = plain if plain in _STANDARD_COLUMNS else name
        if name in renamed:
            raise InputError(f"the column {name!r} stands twice", "Rename or remove one", path)
        renamed[name] = cell
    return renamed


def _key(row: dict[str, str], subject: str | None, number: int, path: Path) -> Key:
    """Take the identifying cells out of `row`."""
    needed = "session_id" if subject else "participant_id"
    if needed not in row:
        cause = f"there is no column {needed!r} (its columns are {', '.join(row)})"
        raise InputError(cause, f"Make the first line a header that has {needed}", path)
    if not clean_cell(row[needed]):
        raise InputError(f"row {number} under the header has no {needed}", "Fill it in", path)
    named, session = clean_cell(row.pop("participant_id", "")), clean_cell(row.pop("session_id", ""))
    return re.sub("(?i)^sub-", "", subject or named or ""), session and re.sub("(?i)^ses-", "", session)


def _name(key: Key) -> str:
    return f"sub-{key[0]}" + (f" ses-{key[1]}" if key[1] else "")


def _label_order(label: str) -> tuple[int, list[str | int]]:
    """Baseline before follow-up, pre before post, and 2 before 10."""
    known = (rank for rank, words in enumerate(_VISIT_WORDS) if re.fullmatch(f"({words})(op)?", label, re.I))
    parts = re.split(r"([0-9]+)", label.lower())
    return next(known, len(_VISIT_WORDS)), [int(part) if at % 2 else part for at, part in enumerate(parts)]

"""Covariates by subject and session, from participants.tsv and the sessions tables."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from difflib import get_close_matches
from pathlib import Path

from smallvessel.algorithms.errors import InputError
from smallvessel.interfaces.io.covariates import (
    Value,
    age_in_years,
    as_label,
    clean_cell,
    read_column,
    units_in_a_year,
)
from smallvessel.interfaces.io.messages import some
from smallvessel.interfaces.io.numerals import AmbiguousCell, is_number
from smallvessel.interfaces.io.people_tables import Key, PeopleTable, read_people_table

_VISIT_WORDS = (
    r"screen(ing)?",
    r"pre|before|bl|base(line)?|first|test|scan",
    r"mid|second",
    r"third",
)


@dataclass
class Participants:
    """Subjects and sessions go by their labels, without `sub-` and `ses-`.

    A column holds numbers or labels, with None for what is missing. A column with an ambiguous
    cell stays text, and is refused by `require`: a fault in a column that nobody uses stops nothing.
    `levels` has, for the columns whose sidecar lists Levels, what each code means.
    """

    path: Path
    columns: list[str] = field(default_factory=list)
    rows: dict[Key, dict[str, Value]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    faults: dict[str, InputError] = field(default_factory=dict)
    levels: dict[str, dict[str, str]] = field(default_factory=dict)
    _places: dict[Key, tuple[Path, int]] = field(default_factory=dict)  # of sessions' rows: table, number
    _per_visit: set[str] = field(default_factory=set)  # the columns that some session's row fills
    _listed: dict[str, list[str]] = field(default_factory=dict)  # by subject, the sessions with a row
    _scanned: dict[str, set[str | None]] = field(default_factory=dict)  # and those that exist

    @property
    def subjects(self) -> list[str]:
        return list(dict.fromkeys(subject for subject, _ in self.rows))

    def covariates(self, subject: str, session: str | None = None) -> dict[str, Value]:
        """Every column's value. A session's own row overrides its subject's.

        A site or sex carries over to every visit that lacks it. An age, date or score that the
        tables give by session for anyone is the subject's at their first visit only.
        """
        values: dict[str, Value] = dict.fromkeys(self.columns)
        values |= self.rows.get((subject, None), {})
        if session is None and subject not in self._listed:
            return values
        return values | dict.fromkeys(self._outdated(subject, session)) | self._own(subject, session)

    def _own(self, subject: str, session: str | None) -> dict[str, Value]:
        listed = self._listed.get(subject, [])
        if session is None and len(listed) == 1 and self._scanned.get(subject) == {None}:
            session = listed[0]  # one row for the one scan, though it lies in no session folder
        row = self.rows.get((subject, session), {})
        return {column: value for column, value in row.items() if value is not None}

    def _outdated(self, subject: str, session: str | None) -> list[str]:
        """The columns whose value in the subject's row belongs to an earlier visit than this."""
        visits = {session, *self._listed.get(subject, ()), *self._scanned.get(subject, ())} - {None}
        if session is None or session == self._in_order(subject, visits)[0]:
            return []
        return [
            column
            for column, value in self.rows.get((subject, None), {}).items()
            if column in self._per_visit and value is not None and self._is_measured(column, value)
        ]

    def _is_measured(self, column: str, value: str | float) -> bool:
        """Whether it is a number, a date or a coded grade, as against a name such as a site's."""
        graded = column in self.levels and column not in ("site", "group", "sex") and is_number(str(value))
        return graded or isinstance(value, float) or column == "acq_time"

    def label(self, subject: str, session: str | None, column: str) -> str | None:
        """A value as the name of a site or group, even where the column holds numeric codes."""
        values = self.rows.get((subject, None), {}) | self._own(subject, session)
        return as_label(values.get(column))

    def match(self, sessions: Iterable[Key]) -> None:
        """Learn which sessions exist, and refuse rows that were meant for one of them but miss it."""
        for subject, session in sessions:
            self._scanned.setdefault(subject, set()).add(session)
        for subject, label in self._unmatched():
            path, number = self._places[subject, label]
            row, scanned = f"row {number} under the header", self._scanned[subject]
            if scanned == {None} and (subject, None) not in self.rows:
                cause = f"{row} is one of several for sub-{subject}, whose scans have no session label"
                raise InputError(cause, "Keep only the row of the visit that was scanned", path)
            for meant in sorted(filter(None, scanned)):
                if _loosely(meant) == _loosely(label) and (subject, meant) not in self.rows:
                    cause = f"{row} has the session {label!r}, where sub-{subject} has ses-{meant}"
                    raise InputError(cause, f"Write ses-{meant}, which a spreadsheet leaves as it is", path)

    def _unmatched(self) -> list[tuple[str, str]]:
        return [
            (subject, label)
            for subject, scanned in self._scanned.items()
            for label in self._listed.get(subject, ())
            if label not in scanned and (scanned != {None} or len(self._listed[subject]) > 1)
        ]

    def session_notes(self, labels: Iterable[str | None] = ()) -> list[str]:
        """What the user should know of how rows met sessions. `labels` are columns of sites or groups."""
        notes = []
        if unmatched := [f"{_name(key)} ({self._places[key][0].name})" for key in self._unmatched()]:
            notes.append(
                f"These rows match no session, and are not used: {some(unmatched)}. If such a visit was "
                "scanned, give its row the label of its ses- folder."
            )
        gaps: dict[str, list[str]] = {}
        for subject, scanned in sorted(self._scanned.items()):
            for session in sorted(filter(None, scanned)):
                for column in set(self._outdated(subject, session)) - {*self._own(subject, session), *labels}:
                    gaps.setdefault(column, []).append(_name((subject, session)))
        return notes + [
            f"{column} is given by session, so a subject's value counts for their first visit only. "
            f"It is n/a for {some(names)}; give it in the sessions tables if it is known."
            for column, names in sorted(gaps.items())
        ]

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
        ordered = self._in_order(subject, sessions)
        dated = (self.rows.get((subject, session), {}).get("acq_time") for session in ordered)
        if "acq_time" in self.faults and len(ordered) > 1 and any(dated):
            raise self.faults["acq_time"]
        return ordered

    def _in_order(self, subject: str, sessions: Iterable[str | None]) -> list[str | None]:
        """A session without a time keeps the place that its label gives it."""
        ordered = list(sessions)
        if len(ordered) < 2:
            return ordered
        ordered.sort(key=lambda session: _label_order(session or ""))
        for column in (name for name in ("age", "acq_time") if name not in self.faults):
            times = [self.rows.get((subject, session), {}).get(column) for session in ordered]
            known = [at for at, time in enumerate(times) if time is not None]
            visits = [ordered[at] for _, at in sorted((times[at], at) for at in known)]
            for at, session in zip(known, visits, strict=True):
                ordered[at] = session
        return ordered


def read_participants(bids_dir: str | Path, *, fetched_only: bool = False) -> Participants:
    """Read participants.tsv, sessions.tsv, each sub-X_sessions.tsv and their sidecars. Any may be absent.

    `fetched_only` passes over a subject's own table where it is a link to nothing.
    """
    root = Path(bids_dir)
    tables: dict[Path, str | None] = {
        path: None
        for path in (root / "participants.tsv", root / "sessions.tsv")
        if path.exists() or path.is_symlink()
    }
    own = sorted(root.glob("sub-*/sub-*_sessions.tsv"))
    tables |= {path: path.parent.name for path in own if not fetched_only or path.exists()}
    people = _read(root / "participants.tsv", tables)
    people.match(_sessions_in(root))
    return people


def _sessions_in(root: Path) -> Iterator[Key]:
    for subject in sorted(root.glob("sub-*/")):
        labels = [path.name[4:] for path in subject.glob("ses-*/")]
        yield from ((subject.name[4:], label) for label in labels)
        if not labels and any((subject / folder).is_dir() for folder in ("anat", "dwi")):
            yield subject.name[4:], None


def read_people(path: str | Path) -> Participants:
    """Read one table with a `participant_id` column, and perhaps a `session_id`, from anywhere."""
    return _read(Path(path), {Path(path): None})


def _read(main: Path, paths: dict[Path, str | None]) -> Participants:
    people, inherited = Participants(main), dict[Path, dict]()
    tables = [read_people_table(path, subject, inherited) for path, subject in paths.items()]
    for table in tables:
        _list_sessions(people, table)
    people.columns = list(dict.fromkeys(column for table in tables for column in table.columns))
    values = {}
    for column in people.columns:
        having = [table for table in tables if column in table.columns]
        if levels := {code: text for table in tables for code, text in table.levels(column).items()}:
            people.levels[column] = levels
        values[column] = iter(_values(people, column, having))
    for table in tables:
        # The keys come first, so that the next table's values stay unread.
        for key, *cells in zip(table.keys, *(values[name] for name in table.columns), strict=False):
            row = dict(zip(table.columns, cells, strict=True))
            if (earlier := people.rows.setdefault(key, row)) is not row:
                _merge(earlier, row, key, table.path)
    return people


def _list_sessions(people: Participants, table: PeopleTable) -> None:
    visits = [(at, key, key[1]) for at, key in enumerate(table.keys) if key[1]]
    for at, key, session in visits:
        if key not in people._places:
            people._places[key] = table.path, at + 1
            people._listed.setdefault(key[0], []).append(session)
    for column, cells in table.columns.items():
        if any(clean_cell(cells[at]) for at, *_ in visits):
            people._per_visit.add(column)


def _values(people: Participants, column: str, tables: list[PeopleTable]) -> list[Value]:
    """The column through all its tables, whose cells together settle how each is read."""
    cells = [cell for table in tables for cell in table.columns[column]]
    try:
        given = _in_years(people, tables) if column == "age" else cells
        values, notes = read_column(column, given, people.levels.get(column))
    except InputError as error:
        people.faults[column] = error
    except AmbiguousCell as fault:
        key, path = [(key, table.path) for table in tables for key in table.keys][fault.row]
        cause = f"in the row of {_name(key)}, column {column!r}, {cells[fault.row]!r} {fault.cause}"
        people.faults[column] = InputError(cause, fault.remedy, path)
    else:
        people.notes += notes
        return values
    return list(map(clean_cell, cells))


def _in_years(people: Participants, tables: list[PeopleTable]) -> list[str]:
    cells, usual = [], next(filter(None, (table.units("age") for table in tables)), "years")
    for table in tables:
        unit, ages = table.units("age") or usual, table.columns["age"]
        if (in_a_year := units_in_a_year(unit)) is None:
            cause = f"its sidecar gives the age in {unit!r}"
            raise InputError(cause, "Give Units of years, months, weeks or days", table.path)
        if in_a_year != 1:
            converted = {age: age_in_years(age, in_a_year, bool(table.units("age"))) for age in set(ages)}
            ages = [converted[age] for age in ages]
            if (note := f"Ages given in {unit} are converted to years.") not in people.notes:
                people.notes.append(note)
        cells += ages
    return cells


def _merge(earlier: dict[str, Value], row: dict[str, Value], key: Key, path: Path) -> None:
    for column, value in row.items():
        if (other := earlier.setdefault(column, value)) != value:
            cause = f"{_name(key)} has two rows, with {other!r} and {value!r} in column {column!r}"
            raise InputError(cause, "Keep one, or tell them apart in a session_id column", path)


def _name(key: Key) -> str:
    return f"sub-{key[0]}" + (f" ses-{key[1]}" if key[1] else "")


def _loosely(label: str) -> str:
    """Without what spreadsheets and typists change: case, leading zeros, a final .0, and separators."""
    return re.sub(r"[.,]0+$|(?<!\d)0+(?=\d)|[\W_]", "", label.casefold())


def _label_order(label: str) -> tuple[int, list[str | int]]:
    """Baseline before follow-up, pre before post, and 2 before 10."""
    known = (rank for rank, words in enumerate(_VISIT_WORDS) if re.fullmatch(f"({words})(op)?", label, re.I))
    parts = re.split(r"([0-9]+)", label.lower())
    return next(known, len(_VISIT_WORDS)), [int(part) if at % 2 else part for at, part in enumerate(parts)]

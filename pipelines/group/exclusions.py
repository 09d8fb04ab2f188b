"""What --exclude leaves out: subjects, sessions, quality flags, a file of these, or a condition."""

import os
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from pathlib import Path

from smallvessel.algorithms.errors import UsageError, blaming
from smallvessel.algorithms.stats.design import PERSON
from smallvessel.interfaces.group.cohort import DONE, STATUS, Row, flags_of
from smallvessel.interfaces.io.controls import is_condition, parse_rule, read_list
from smallvessel.interfaces.io.messages import some
from smallvessel.interfaces.io.participants import Participants
from smallvessel.resources.group_definitions import quality_flags

EXCLUDED = "excluded"
_OPTION = "--exclude"
_PIECE_OF_CONDITION = re.compile(r"[=<>!&|]+|and|or|not|in")


@dataclass(frozen=True)
class Outsiders:
    """Names such as sub-01 or sub-01_ses-2 that are no slip, though no row has them."""

    unused: Collection[str] = ()  # not selected, or never scanned
    removed: Collection[str] = ()  # gone from the dataset


@dataclass
class _Index:
    rows: Sequence[Row]
    pairs: Sequence[Row]
    outsiders: Outsiders
    sessions: dict[str, set[str]] = field(default_factory=dict)  # by every name that they answer to
    flagged: dict[str, set[str]] = field(default_factory=dict)
    withdrawn: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.flagged = {flag: set() for flag in quality_flags()}
        self.flagged |= {flag: set() for pair in self.pairs for flag in flags_of(pair)}
        for row in self.rows:
            for name in filter(None, (row[PERSON], row["_session"], row["session_id"])):
                self.sessions.setdefault(name, set()).add(row["_session"])
            for flag in flags_of(row):
                self.flagged.setdefault(flag, set()).add(row["_session"])

    def find(self, word: str) -> tuple[set[str], str] | None:
        """The sessions of an id or a flag, with the cause that the flow chart gives."""
        if word in self.flagged:
            return self.flagged[word], f"flagged {word}"
        plain = word.strip("\"'/").replace("/", "_")
        for name in (plain, f"sub-{plain}"):
            if name in self.outsiders.removed or name.partition("_")[0] in self.outsiders.removed:
                self.withdrawn.append(name)
            elif name not in self.sessions and name not in self.outsiders.unused:
                continue
            return self.sessions.get(name, set()), "excluded by name"
        return None

    def require(self, word: str) -> tuple[set[str], str]:
        if found := self.find(word):
            return found
        if word.startswith(("sub-", "ses-")):
            raise UsageError(
                f"{_OPTION} names {word}, which is not in the cohort", "Correct the id, or take it out"
            )
        close = get_close_matches(word, self.flagged, n=1)
        raise UsageError(
            f"{_OPTION} has {word!r}, which is no subject, session, quality flag, file or column",
            f"Did you mean {close[0]}?" if close else 'Give such as sub-01, dwi_motion or "site == B"',
        )


def exclude(
    rows: Sequence[Row],
    pairs: Sequence[Row],
    words: Sequence[str],
    people: Participants,
    outsiders: Outsiders,
) -> list[str]:
    """Mark the usable rows that `words` select, and the pairs whose flag they name. Returns notes."""
    if any(map(_PIECE_OF_CONDITION.fullmatch, words)):  # one condition, typed without quotation marks
        words = [" ".join(words)]
    index, notes = _Index(rows, pairs, outsiders), []
    marks: dict[str, Row] = {}
    for word in words:
        noted, found = len(index.withdrawn), list(_select(word, index, people))
        flags = {cause.removeprefix("flagged ") for _, cause, _ in found}
        flagged = [pair for pair in pairs if flags.intersection(flags_of(pair))]
        for pair in flagged:
            pair["_reason"] = f"{_OPTION} {_shown(word)}"
        if len(index.withdrawn) == noted and not flagged and not any(sessions for sessions, _, _ in found):
            notes.append(f"{_OPTION} {_shown(word)} matches no session.")
        for sessions, cause, said in found:
            for session in sessions:
                marks.setdefault(session, {STATUS: EXCLUDED, "_reason": f"{_OPTION} {said}", "_cause": cause})
    for row in rows:
        if row[STATUS] == DONE:
            row |= marks.get(row["_session"], {})
    if index.withdrawn:
        notes.append(f"{_OPTION} {some(index.withdrawn)} has already left the study.")
    return notes


def _select(word: str, index: _Index, people: Participants) -> Iterator[tuple[set[str], str, str]]:
    """Sessions, the cause for the flow chart, and what to say after the option's name."""
    if found := index.find(word):
        yield *found, word
    elif word not in people.columns and os.path.isfile(path := os.path.expanduser(word)):
        with blaming(path):
            for entry in read_list(Path(path)):
                sessions, cause = index.require(entry)
                yield sessions, cause.replace("by name", f"by {_shown(word)}"), _shown(word)
    elif word in people.columns or is_condition(word):
        values = _as_table(index.rows, people)
        holds = parse_rule(word, values, list(values.rows), _OPTION)
        yield {row["_session"] for row in index.rows if holds(row["_key"])}, f"excluded as {word}", word
    else:
        for entry in filter(None, re.split(r"[\s,;]+", word)):
            yield *index.require(entry), entry


def _shown(word: str) -> str:
    """A file without its folders, since the results are passed around."""
    return os.path.basename(word) if os.path.isfile(os.path.expanduser(word)) else word


def _as_table(rows: Sequence[Row], people: Participants) -> Participants:
    """The sessions' covariates and unharmonized markers, for a condition to read."""
    values = {
        row["_key"]: people.covariates(*row["_key"]) | row["_markers"]
        for row in rows
        if not row["harmonized"]
    }
    columns = list(dict.fromkeys(name for own in values.values() for name in own))
    return Participants(people.path, columns, values, faults=people.faults)

"""What --controls or --exclude selects: a condition on columns, or a list. It is never evaluated."""

import operator
import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path

from smallvessel.algorithms.errors import InputError, UsageError
from smallvessel.interfaces.io.covariates import Value, as_label, read_column
from smallvessel.interfaces.io.participants import Key, Participants, read_people
from smallvessel.interfaces.io.tables import read_text

Rule = Callable[[Key], bool]

_TOKEN = re.compile(r"""\s*(?:`([^`]*)`|'([^']*)'|"([^"]*)"|([\w+\-./]+)|([=!<>]=|&&|\|\||\S))""")
_ORDERINGS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_KEYWORDS = ("and", "or", "not", "in")
_YES, _NO = {"1", "true", "yes", "y", "x"}, {"0", "false", "no", "n"}
_IDS = {"participant_id": (0, "sub-"), "session_id": (1, "ses-")}
_DEEPEST = 20
_REMEDY = (
    'Write a condition such as "group == control and age >= 60" (with ==, !=, <, <=, >, >=, in, not in, and, '
    "or, and brackets; quote values that hold spaces), a yes/no column, subject labels, or a file of them"
)


def parse_controls(words: Sequence[str], people: Participants, known: Sequence[Key]) -> Rule:
    """A test of a (subject, session). `known` holds those that the dataset has."""
    text = " ".join(words).strip()
    if len(words) == 1 and text not in people.columns and os.path.isfile(os.path.expanduser(text)):
        return _listed([_key(word) for word in read_list(Path(text).expanduser())], known)
    if text in people.columns or is_condition(text):
        return parse_rule(text, people, known, "--controls")
    return _listed([_key(word) for word in re.split(r"[\s,;]+", text) if word], known)


def is_condition(text: str) -> bool:
    return bool(re.search(r"[=<>!()\[]|\sin\s", text))


def parse_rule(text: str, people: Participants, known: Sequence[Key], option: str) -> Rule:
    """A condition, or a yes/no column. Messages name the `option` that gave it."""
    if text in people.columns:
        return _marked(text, people, option)
    return _Condition(text, people, known, option).whole()


def read_list(path: Path) -> list[str]:
    """The words of a file, or the subjects and sessions of a table."""
    text = read_text(path)
    if re.search(r"(?i)participant[ _-]id", text.strip().partition("\n")[0]):
        return [_name(key) for key in read_people(path).rows]
    return [word for word in re.split(r"[\s,;]+", re.sub("#.*", "", text)) if word]


def _name(key: Key) -> str:
    return f"sub-{key[0]}" + f"_ses-{key[1]}" * bool(key[1])


def _key(word: str) -> Key:
    found = re.fullmatch(r"(?:sub-)?([a-z0-9+]+)(?:[_/]ses-([a-z0-9+]+))?/?", word.strip("\"'"), re.I)
    if not found:
        raise UsageError(f"--controls has {word!r}, which is not a column, a subject or a file", _REMEDY)
    return found[1], found[2]


def _listed(keys: list[Key], known: Sequence[Key]) -> Rule:
    present = {*known, *((subject, None) for subject, _ in known)}
    if absent := [key for key in keys if key not in present]:
        names = ", ".join(map(_name, absent))
        raise UsageError(f"--controls names {names}, which is not a column or in the dataset", _REMEDY)
    chosen = set(keys)
    return lambda key: key in chosen or (key[0], None) in chosen


def _marked(column: str, people: Participants, option: str) -> Rule:
    people.require(column)
    values = {(people.label(*key, column) or "no").lower() for key in people.rows}
    if other := sorted(values - _YES - _NO):
        remedy = f'Say which value is meant, as in {option} "{column} == {other[0]}"'
        raise UsageError(f"the column {column!r} holds more than yes and no", remedy, people.path)
    return lambda key: (people.label(*key, column) or "no").lower() in _YES


class _Condition:
    """`and` binds more tightly than `or`. A missing value fails every comparison, `!=` too."""

    def __init__(self, text: str, people: Participants, known: Sequence[Key], option: str) -> None:
        self._option = option
        self._text, self._people, self._known = text, people, [*known, *people.rows]
        # Each token is its text, and whether it is a sign or keyword rather than a name or value.
        self._rest = [
            (found[found.lastindex or 0], bool(found[5]) or (found[4] or "").lower() in _KEYWORDS)
            for found in _TOKEN.finditer(text)
        ]

    def whole(self) -> Rule:
        rule = self._either(0)
        if self._rest:
            raise self._unexpected("'and', 'or' or its end")
        return rule

    def _take(self, *signs: str) -> str | None:
        found = bool(self._rest) and self._rest[0][1] and self._rest[0][0].lower() in signs
        return self._rest.pop(0)[0].lower() if found else None

    def _expect(self, *signs: str) -> str:
        if sign := self._take(*signs):
            return sign
        raise self._unexpected(" or ".join(map(repr, signs)))

    def _word(self, what: str) -> str:
        if not self._rest or self._rest[0][1]:
            raise self._unexpected(what)
        return self._rest.pop(0)[0]

    def _unexpected(self, wanted: str) -> UsageError:
        found = f"has {self._rest[0][0]!r}" if self._rest else "ends"
        return UsageError(f"{self._option} {self._text!r} {found} where {wanted} should be", _REMEDY)

    def _either(self, depth: int) -> Rule:
        choices = [[self._term(depth)]]
        while sign := self._take("and", "&", "&&", "or", "|", "||"):
            if sign in ("or", "|", "||"):
                choices.append([])
            choices[-1].append(self._term(depth))
        return lambda key: any(all(term(key) for term in terms) for terms in choices)

    def _term(self, depth: int) -> Rule:
        if depth < _DEEPEST and self._take("("):
            rule = self._either(depth + 1)
            self._expect(")")
            return rule
        column = self._word("a column")
        sign = self._expect("==", "=", "!=", *_ORDERINGS, "in", "not")
        if sign in _ORDERINGS:
            return self._ordering(column, sign, self._word("a number"))
        if sign == "not":
            self._expect("in")
        if sign not in ("in", "not"):
            return self._membership(column, [self._word("a value")], sign != "!=")
        closing = {"(": ")", "[": "]"}[self._expect("(", "[")]
        values = [self._word("a value")]
        while self._expect(",", closing) == ",":
            values.append(self._word("a value"))
        return self._membership(column, values, sign == "in")

    def _column(self, column: str) -> dict[Key, Value]:
        if column in _IDS:
            return {key: key[_IDS[column][0]] for key in self._known}
        if column not in self._people.columns and column.lower() in self._people.columns:
            column = column.lower()
        self._people.require(column)
        return {key: self._people.covariates(*key)[column] for key in self._known}

    def _membership(self, column: str, texts: list[str], wanted: bool) -> Rule:
        cells = self._column(column)
        labels = {key: (as_label(cell) or "").casefold() for key, cell in cells.items() if cell is not None}
        if any(isinstance(cell, float) for cell in cells.values()):
            values = {as_label(self._number(text)) for text in texts}
        else:
            texts = [text.removeprefix(_IDS[column][1]) if column in _IDS else text for text in texts]
            if column.lower() in ("sex", "gender"):
                texts = [str(read_column("sex", [text])[0][0]) for text in texts]
            values = {text.casefold() for text in texts}
            # A slip in "group != patient" would otherwise train on the patients.
            if unknown := [text for text in texts if text.casefold() not in labels.values()]:
                choices = ", ".join(sorted({str(cell) for cell in cells.values() if cell})[:20]) or "none"
                cause = f"{self._option} asks for {unknown[0]!r}, which nobody has in the column {column!r}"
                raise InputError(cause, f"Choose from its values: {choices}", self._people.path)
        return lambda key: key in labels and (labels[key] in values) == wanted

    def _ordering(self, column: str, sign: str, text: str) -> Rule:
        bound = self._number(text)
        try:
            numbers = {key: float(cell) for key, cell in self._column(column).items() if cell is not None}
        except InputError:
            raise
        except ValueError:
            cause = f"{self._option} uses {sign} on the column {column!r}, which holds words"
            raise UsageError(cause, "Compare words with ==, != or in") from None
        return lambda key: key in numbers and _ORDERINGS[sign](numbers[key], bound)

    def _number(self, text: str) -> float:
        if not re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", text, re.I):
            raise UsageError(f"{self._option} {self._text!r} has {text!r} where a number should be", _REMEDY)
        return float(text)

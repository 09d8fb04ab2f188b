"""Numbers as people type them, with either decimal mark and perhaps with separators of thousands."""

import re
from collections.abc import Iterable

_PLAIN = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d{1,2})?", re.I | re.A)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,' ])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?", re.A)
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.A)
THOUSANDS_CAUSE = "may be a fraction or a number in the thousands"
THOUSANDS_REMEDY = "Write no separator of thousands. If it is a fraction, give it a fourth decimal: 1.5000"


class AmbiguousCell(ValueError):
    """The cell at `row` can be read in more than one way, or in none."""

    def __init__(self, row: int, cause: str, remedy: str) -> None:
        super().__init__(row, cause, remedy)
        self.row, self.cause, self.remedy = row, cause, remedy


def is_number(text: str) -> bool:
    return bool(_PLAIN.fullmatch(text) or _GROUPED.fullmatch(text))


def as_number(text: str) -> float:
    """Of a text that `is_number`. 1,234 and 1.234 are taken for fractions."""
    return float(_ungrouped(text).replace(",", "."))


def in_thousands(text: str) -> float | None:
    """The other reading of 1,234 or 1.234; None for a text that has only one."""
    return float(text[:-4] + text[-3:]) if _EITHER_WAY.fullmatch(text) else None


def first_doubtful(texts: Iterable[str]) -> str | None:
    """The first such as 1,500 or 1.500 that the others do not show to be a fraction."""
    texts = list(texts)
    if not (doubtful := list(filter(_EITHER_WAY.fullmatch, texts))):
        return None
    others = [_ungrouped(text) for text in set(texts).difference(doubtful)]
    marks = {mark for mark in ".," if any(mark in text for text in others)}
    # A column with three decimals throughout is ordinary, and so is a bare 0 where no final zeros are kept.
    if not marks and not any(text.strip("+-0") for text in others):
        marks = set() if others and any(text.endswith("0") for text in doubtful) else {"."}
    return next((text for text in doubtful if marks != {text[-4]}), None)


def _ungrouped(text: str) -> str:
    grouped = not _PLAIN.fullmatch(text) and _GROUPED.fullmatch(text)
    return text.replace(grouped[1], "") if grouped else text

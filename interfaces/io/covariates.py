"""One column of a table of people, from text as it was typed to numbers or labels."""

import re
from collections import Counter
from collections.abc import Sequence
from unicodedata import normalize

Value = str | float | None

_MISSING = {"", "n/a", "na", "n.a.", "nan", "#n/a", "<na>", "null", "-", "–", "—", ".", "?"}
_MISSING_NUMBER = {"none", "unknown", "missing"}
_LABEL_COLUMNS = re.compile(r"sex|gender|site|cent(re|er)|scanner|group|diagnosis|id|.*_id|acq_time", re.I)
_SEXES = {
    **dict.fromkeys(("m", "male", "man"), "M"),
    **dict.fromkeys(("f", "female", "woman", "w"), "F"),
    **dict.fromkeys(("o", "other"), "O"),
}
_PLAIN = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d{1,2})?", re.I | re.A)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,' ])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?", re.A)
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.A)
_CAPPED_AGE = re.compile(r"(\d+) ?\+|(?:>=?|≥) ?(\d+)")
_YEARS = re.compile(r" ?(y|yrs?|years?)$", re.I)
_OLDEST = 125


class AmbiguousCell(ValueError):
    """The cell at `row` can be read in more than one way, or in none."""

    def __init__(self, row: int, cause: str, remedy: str) -> None:
        super().__init__(row, cause, remedy)
        self.row, self.cause, self.remedy = row, cause, remedy


def clean_cell(cell: str) -> str | None:
    """The cell without a spreadsheet's marks for text, or None where it says that it is missing."""
    cell = " ".join(re.sub("[\u200b\ufeff]", "", normalize("NFC", cell)).split())
    if marked := re.fullmatch(r'="(.*)"|\'([\d=+@-].*)', cell):
        cell = marked[1] or marked[2] or ""
    return None if cell.lower() in _MISSING else cell


def as_label(value: Value) -> str | None:
    """A value as the name of a group, so that the code 1 is "1" and not "1.0"."""
    return f"{value:.15g}" if isinstance(value, float) else value


def read_column(name: str, cells: Sequence[str]) -> tuple[list[Value], list[str]]:
    """The values, all numbers or all labels, and notes on what had to be interpreted."""
    texts = [clean_cell(cell) for cell in cells]
    if name.lower() in ("sex", "gender"):
        return _sexes(texts), []
    if name.lower() == "age":
        return _ages(texts)
    filled = [text for text in texts if text and text.lower() not in _MISSING_NUMBER]
    numeric = [text for text in filled if _is_number(text.replace("−", "-"))]
    padded = any(re.fullmatch(r"0\d+", text) for text in numeric)
    if _LABEL_COLUMNS.fullmatch(name) or padded or 2 * len(numeric) <= len(filled):
        return _labels(name, texts)
    return _numbers(texts), []


def _is_number(text: str) -> bool:
    return bool(_PLAIN.fullmatch(text) or _GROUPED.fullmatch(text))


def _sexes(texts: list[str | None]) -> list[Value]:
    texts = [None if text and text.lower() in {*_MISSING_NUMBER, "u"} else text for text in texts]
    if not any(text.lower() in _SEXES for text in texts if text):
        return list(texts)  # codes such as 1 and 2 serve as they are
    for row, text in enumerate(texts):
        if text and text.isdigit():
            raise AmbiguousCell(row, "is a code, where other rows have words", "Write M, F or n/a")
    return [text and _SEXES.get(text.lower(), text) for text in texts]


def _ages(texts: list[str | None]) -> tuple[list[Value], list[str]]:
    notes, plain = set(), []
    for text in texts:
        if text and (capped := _CAPPED_AGE.fullmatch(text)):
            notes.add(f"The age {text} is taken as {capped[1] or capped[2]}.")
            text = capped[1] or capped[2]
        # Nobody is 63,250 years old, so a comma in an age is a decimal mark.
        plain.append(text and _YEARS.sub("", text).replace(",", "."))
    ages = _numbers(plain)
    for row, age in enumerate(ages):
        if isinstance(age, float) and not 0 <= age <= _OLDEST:
            raise AmbiguousCell(row, "is not an age in years", "Write n/a where the age is unknown")
    return ages, sorted(notes)


def _labels(name: str, texts: list[str | None]) -> tuple[list[Value], list[str]]:
    spelling: dict[str, str] = {}
    notes = []
    for text, _ in Counter(filter(None, texts)).most_common():
        if spelling.setdefault(text.casefold(), text) != text:
            notes.append(f"In the column {name}, {text!r} is taken as {spelling[text.casefold()]!r}.")
    return [text and spelling[text.casefold()] for text in texts], notes


def _numbers(texts: list[str | None]) -> list[Value]:
    cells = {
        row: text.replace("−", "-")
        for row, text in enumerate(texts)
        if text and text.lower() not in _MISSING_NUMBER
    }
    for row, text in cells.items():
        if not _is_number(text):
            raise AmbiguousCell(row, "is not a number", "Write a number, or n/a")
    marks = {_split(text)[1] for text in cells.values() if not _EITHER_WAY.fullmatch(text)} - {""}
    values: list[Value] = [None] * len(texts)
    for row, text in cells.items():
        # 1,234 or 1.234 is a fraction only if the rest of the column shows that it is.
        if _EITHER_WAY.fullmatch(text) and (marks or {"."}) != {text[-4]}:
            cause = "may be a fraction or a number in the thousands"
            raise AmbiguousCell(row, cause, "Use a decimal point, and no thousands separator")
        values[row] = float(_split(text)[0])
    return values


def _split(text: str) -> tuple[str, str]:
    """The number as Python writes it, and the decimal mark that it had."""
    if not _PLAIN.fullmatch(text) and (grouped := _GROUPED.fullmatch(text)):
        text = text.replace(grouped[1], "")
    return text.replace(",", "."), "," if "," in text else "." if "." in text else ""

"""One column of a table of people, from text as it was typed to numbers or labels."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from unicodedata import normalize

from smallvessel.interfaces.io.dates import read_dates
from smallvessel.interfaces.io.messages import some
from smallvessel.interfaces.io.numerals import (
    THOUSANDS_CAUSE,
    THOUSANDS_REMEDY,
    AmbiguousCell,
    as_number,
    first_doubtful,
    in_thousands,
    is_number,
)

Value = str | float | None

_MISSING = {"", "n/a", "na", "n.a.", "nan", "#n/a", "<na>", "null", "-", "–", "—", ".", "?"}
_MISSING_NUMBER = {"none", "unknown", "missing"}
_MISSING_LEVEL = re.compile(
    r"n/?a|unknown|missing( data| value)?|not (known|available|recorded|assessed)", re.I
)
_LABEL_COLUMNS = re.compile(r"sex|gender|site|cent(re|er)|scanner|group|diagnosis|id|.*_id", re.I)
_SEXES = {
    **dict.fromkeys(("m", "male", "man"), "M"),
    **dict.fromkeys(("f", "female", "woman", "w"), "F"),
    **dict.fromkeys(("o", "other"), "O"),
}
_TIDY = re.compile(r"[\w.:/-]*", re.A)
_CAPPED_AGE = re.compile(r"(\d+) ?\+|(?:>=?|≥) ?(\d+)")
_YEARS = re.compile(r" ?(y|yrs?|years?)$", re.I)
_IN_A_YEAR = {
    r"a|y|yrs?|years?": 1.0,
    r"mos?|mths?|months?": 12.0,
    r"wk?s?|weeks?": 365.25 / 7,
    r"d|days?": 365.25,
}
_OLDEST = 125


def clean_cell(cell: str) -> str | None:
    """The cell without a spreadsheet's marks for text, or None where it says that it is missing."""
    if not _TIDY.fullmatch(cell):
        cell = " ".join(re.sub("[\u200b\ufeff]", "", normalize("NFC", cell)).split())
        if marked := re.fullmatch(r'="(.*)"|\'([\d=+@-].*)', cell):
            cell = marked[1] or marked[2] or ""
    return None if cell.lower() in _MISSING else cell


def as_label(value: Value) -> str | None:
    """A value as the name of a group, so that the code 1 is "1" and not "1.0"."""
    return f"{value:.15g}" if isinstance(value, float) else value


def read_column(
    name: str, cells: Sequence[str], levels: Mapping[str, str] | None = None
) -> tuple[list[Value], list[str]]:
    """The values, all numbers or all labels, and notes on what had to be interpreted.

    `levels` is what a sidecar says that the codes mean.
    """
    counts = Counter(cells)
    distinct = list(counts)
    try:
        values, notes = _interpret(name, list(map(clean_cell, distinct)), list(counts.values()), levels or {})
    except AmbiguousCell as fault:
        raise AmbiguousCell(cells.index(distinct[fault.row]), fault.cause, fault.remedy) from None
    return list(map(dict(zip(distinct, values, strict=True)).__getitem__, cells)), notes


def units_in_a_year(unit: str) -> float | None:
    """12 for months, and so on; None for what is no unit of time. "years (at scan)" counts as years."""
    words = re.findall("[a-z]+", unit.lower())
    found = (count for word in words for names, count in _IN_A_YEAR.items() if re.fullmatch(names, word))
    return next(found, None)


def age_in_years(cell: str, in_a_year: float, stated: bool) -> str:
    """An age in months, weeks or days as the cell that gives it in years.

    Where the unit is `stated` only for another table, what can be an age in years is taken for one.
    """
    text = clean_cell(cell) or ""
    capped = _CAPPED_AGE.fullmatch(text)
    if not is_number(text := (capped[1] or capped[2]) if capped else text):
        return cell
    large = in_thousands(text)
    age = large if large and large <= _OLDEST * in_a_year else as_number(text)
    return f"{age / in_a_year:.12f}" if stated or age > _OLDEST else cell


def _interpret(
    name: str, texts: list[str | None], counts: list[int], levels: Mapping[str, str]
) -> tuple[Sequence[Value], list[str]]:
    coded, notes = False, list[str]()
    if levels:
        texts, coded, notes = _with_levels(name, texts, levels)
    if name.lower() in ("sex", "gender"):
        meant = {code: words for code, words in levels.items() if words.lower() in _SEXES}
        named = coded and all(text in meant for text in texts if text)
        return _sexes([text and meant[text] for text in texts] if named else texts), notes
    if name == "acq_time":
        return read_dates(
            name, [None if text and text.lower() in _MISSING_NUMBER else text for text in texts]
        )
    if name.lower() == "age":
        if coded:
            row = next(row for row, text in enumerate(texts) if text in levels)
            raise AmbiguousCell(row, "is one of the sidecar's Levels, not an age", "Name the column age_band")
        values, more = _ages(texts)
    elif coded or _LABEL_COLUMNS.fullmatch(name) or not _mostly_numbers(texts, counts):
        values, more = _labels(name, texts, counts)
    else:
        values, more = _numbers(texts), []
    return values, notes + more


def _with_levels(
    name: str, texts: list[str | None], levels: Mapping[str, str]
) -> tuple[list[str | None], bool, list[str]]:
    """The texts without the codes for what is missing, and whether the rest are codes.

    Levels that name only a scale's ends, or a code for what is missing, leave a column numeric.
    """

    def plain(text: str) -> Value:
        return as_number(text) if is_number(text) else text.casefold()

    codes = {plain(code): code for code in levels}
    listed = {text: code for text in texts if text and (code := codes.get(plain(text)))}
    gaps = sorted(text for text, code in listed.items() if _MISSING_LEVEL.fullmatch(levels[code]))
    notes = [f"In the column {name}, {text} is taken as n/a, as its sidecar says." for text in gaps]
    texts = [None if text in gaps else text for text in texts]
    found = set(filter(None, texts))
    unlisted = sorted(found - set(listed))
    coded = 2 * len(unlisted) < len(found)
    if coded and not _LABEL_COLUMNS.fullmatch(name):  # 2.0 is the code 2
        texts = [listed.get(text, text) if text and is_number(text) else text for text in texts]
    if coded and unlisted:
        notes.append(f"The Levels of the column {name} lack {some(unlisted)}, taken as further levels.")
    return texts, coded, notes


def _mostly_numbers(texts: list[str | None], counts: list[int]) -> bool:
    """Numbers with leading zeros are names."""
    balance = 0
    for text, count in zip(texts, counts, strict=True):
        if text and is_number(text.replace("−", "-")):
            if text[0] == "0" and len(text) > 1 and text.isdigit():
                return False
            balance += count
        elif text and text.lower() not in _MISSING_NUMBER:
            balance -= count
    return balance > 0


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
        plain.append(text and _YEARS.sub("", text))
    # Nobody is 63,250 years old, so a comma or point in an age is a decimal mark.
    ages = _numbers(plain, may_be_thousands=False)
    for row, age in enumerate(ages):
        if isinstance(age, float) and not 0 <= age <= _OLDEST:
            remedy = 'Write n/a where the age is unknown, or give its "Units", such as months, in the sidecar'
            raise AmbiguousCell(row, "is not an age in years", remedy)
    return ages, sorted(notes)


def _labels(name: str, texts: list[str | None], counts: list[int]) -> tuple[list[Value], list[str]]:
    totals: Counter[str] = Counter()
    for text, count in zip(texts, counts, strict=True):
        if text:
            totals[text] += count
    spelling: dict[str, str] = {}
    notes = []
    for text, _ in totals.most_common():
        if spelling.setdefault(text.casefold(), text) != text:
            notes.append(f"In the column {name}, {text!r} is taken as {spelling[text.casefold()]!r}.")
    return [text and spelling[text.casefold()] for text in texts], notes


def _numbers(texts: list[str | None], may_be_thousands: bool = True) -> list[Value]:
    cells = [
        text.replace("−", "-") if text and text.lower() not in _MISSING_NUMBER else None for text in texts
    ]
    for row, text in enumerate(cells):
        if text and not is_number(text):
            raise AmbiguousCell(row, "is not a number", "Write a number, or n/a")
    if may_be_thousands and (doubtful := first_doubtful(filter(None, cells))):
        raise AmbiguousCell(cells.index(doubtful), THOUSANDS_CAUSE, THOUSANDS_REMEDY)
    return [as_number(text) if text else None for text in cells]

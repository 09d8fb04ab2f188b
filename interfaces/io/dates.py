"""A column of dates, in whatever form a spreadsheet or a person wrote them, as ISO 8601 text."""

import re
from contextlib import suppress
from datetime import date, datetime, time, timedelta

from smallvessel.interfaces.io.numerals import AmbiguousCell

_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {name[:size]: at + 1 for at, name in enumerate(_MONTHS.split()) for size in (3, 4, 9)}
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ].+)?", re.A)
_DICOM = re.compile(r"(\d{4})(\d\d)(\d\d)(?:[T_ ]?(\d{6}(?:\.\d+)?))?", re.A)
_CLOCK = re.compile(r"[T ,]+(\d\d?):(\d\d)(?::(\d\d)(?:[.,]\d+)?)? ?(?:([ap])\.?m\.?|z|utc)?$", re.I | re.A)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ", re.I)
_DAY_COUNT = re.compile(r"[2-6]\d{4}([.,]\d+)?", re.A)
_SPREADSHEET_EPOCH = datetime(1899, 12, 30)
_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_REMEDY = "Write dates as 2022-03-14, or n/a"


def read_dates(name: str, texts: list[str | None]) -> tuple[list[str | None], list[str]]:
    """The dates, and notes. The column as a whole must show which number is the day."""
    notes: set[str] = set()
    dates: list[str | None] = [None] * len(texts)
    open_rows: dict[int, dict[str, str]] = {}
    orders = set(_ORDERS)
    for row, text in enumerate(texts):
        if text is None:
            continue
        if not (readings := _readings(text, notes)):
            raise AmbiguousCell(row, "is not a date", _REMEDY)
        if "" in readings:
            dates[row] = readings[""]
            continue
        if not orders & set(readings):
            cause = f"has day and month in another order than earlier rows ({_ORDERS[min(orders)]})"
            raise AmbiguousCell(row, cause, _REMEDY)
        orders &= set(readings)
        open_rows[row] = readings
    for row, readings in open_rows.items():
        if len(possible := sorted({readings[order] for order in orders})) > 1:
            cause = f"may be {' or '.join(one[:10] for one in possible)}, and no other row settles which"
            raise AmbiguousCell(row, cause, _REMEDY)
        dates[row] = possible[0]
    if open_rows and len(orders) == 1:
        notes.add(f"dates are read with the {_ORDERS[min(orders)]}")
    return dates, [f"In the column {name}, {note}." for note in sorted(notes)]


def _readings(text: str, notes: set[str]) -> dict[str, str]:
    """What the text means in each order of day, month and year; under "" if its form leaves no doubt."""
    with suppress(ValueError):
        if _ISO.fullmatch(text):
            datetime.fromisoformat(text)
            return {"": text.replace(" ", "T", 1)}
    if _DAY_COUNT.fullmatch(text):
        notes.add("numbers are read as a spreadsheet's count of days")
        moment = _SPREADSHEET_EPOCH + timedelta(seconds=round(float(text.replace(",", ".")) * 86400))
        return {"": moment.isoformat().removesuffix("T00:00:00")}
    try:
        if dicom := _DICOM.fullmatch(text):
            text, clock = "-".join(dicom.groups()[:3]), f"T{time.fromisoformat(dicom[4])}" if dicom[4] else ""
        else:
            text, clock = _without_clock(_WEEKDAY.sub("", text))
    except ValueError:
        return {}
    parts = re.findall(r"[0-9]+|[^\W\d_]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text.lower()))
    if ":" in text or max(map(len, parts), default=0) > 9:
        return {}
    if len(parts) == 2 and any(len(part) == 4 and part.isdigit() for part in parts):
        notes.add("a month without a day is taken at its 15th")
        parts = [*sorted(parts, key=lambda part: not (len(part) == 4 and part.isdigit())), "15"]
    if len(parts) != 3:
        return {}
    if len(parts[0]) == 4 and parts[0].isdigit():
        forms = {"": "ymd"}
    elif not all(part.isdigit() for part in parts):
        forms = {"": "dmy" if parts[0].isdigit() else "mdy"}
    else:
        # Only with hyphens is a year of two digits often put first.
        forms = {order: order for order in _ORDERS if order != "ymd" or ("-" in text and len(parts[2]) < 3)}
    days = {key: _day(dict(zip(order, parts, strict=True))) for key, order in forms.items()}
    return {key: f"{day}{clock}" for key, day in days.items() if day}


def _without_clock(text: str) -> tuple[str, str]:
    if not (clock := _CLOCK.search(text)):
        return text, ""
    hour = int(clock[1]) % 12 + 12 * (clock[4].lower() == "p") if clock[4] else int(clock[1])
    return text[: clock.start()], f"T{time(hour, int(clock[2]), int(clock[3] or 0))}"


def _day(parts: dict[str, str]) -> date | None:
    try:
        year = int(parts["y"])
        if len(parts["y"]) == 2:
            year += 2000 if year < 69 else 1900  # as POSIX does
        month = _MONTH_NUMBERS.get(parts["m"]) or int(parts["m"])
        return date(year, month, int(parts["d"])) if year >= 1000 else None
    except ValueError:
        return None

"""Text files and tables as people save them, and TSV as BIDS wants it."""

import codecs
import csv
import io
import json
import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from itertools import accumulate
from pathlib import Path
from typing import Any

from smallvessel.algorithms.errors import InputError, MissingInputError
from smallvessel.interfaces.io.content import HEAD_BYTES, kind_of, opened
from smallvessel.interfaces.io.files import write_text

MISSING = "n/a"
MAX_TEXT_MB = 256
MAX_JSON_DEPTH = 100
# UTF-32 comes first: its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Whole words of another script, UTF-8 among other bytes, and bytes that Windows-1252 lacks.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{4}|[\xc2\xc3][\x80-\xbf]|[\x81\x8d\x8f\x90\x9d]")
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{}'))
# A cell of left_out.tsv can name a whole cohort.
csv.field_size_limit(max(csv.field_size_limit(), MAX_TEXT_MB * 2**20))


def require_file(path: str | Path) -> Path:
    """Return `path`, or say why there is no file to read."""
    path = Path(path)
    if path.is_symlink() and not path.exists():
        raise MissingInputError(
            "this link points to nothing", "Fetch the file (in a DataLad dataset: datalad get)", path
        )
    if not path.is_file():
        cause = "this is a folder, not a file" if path.is_dir() else "there is no such file"
        raise MissingInputError(cause, "Check the path", path)
    return path


def read_text(path: str | Path) -> str:
    """Decode UTF-8, UTF-16, UTF-32 or Windows-1252, gzipped or not, to text with plain newlines."""
    path, limit = require_file(path), MAX_TEXT_MB * 2**20
    with opened(path) as stream:
        raw = stream.read(HEAD_BYTES)
        if kind := kind_of(raw):
            remedy = "Fetch it" if "pointer" in kind else "Save it as plain UTF-8 text"
            raise InputError(f"this is not a text file, but {kind}", remedy, path)
        pieces, size = [raw], path.stat().st_size
        while max(size, (len(pieces) - 1) * 2**20) <= limit and pieces[-1]:
            pieces.append(stream.read(2**20))
    if pieces[-1]:
        raise InputError(f"a text file may hold {MAX_TEXT_MB} MB at most", "Check the path", path)
    try:
        text = _decode(b"".join(pieces), path)
    except UnicodeError:
        text = "\0"
    if "\0" in text:
        raise InputError("this is not a text file", "Save it as plain UTF-8 text", path)
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")


def _decode(raw: bytes, path: Path) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding)
    if b"\0" in raw[:2]:
        return raw.decode("utf-16-be" if raw[0] == 0 else "utf-16-le")
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        doubtful = _NOT_WESTERN.search(raw)
    if doubtful and b"\0" not in raw:
        line = len(raw[: doubtful.end()].splitlines())
        raise InputError(f"line {line} is in an encoding that cannot be told", "Save the file as UTF-8", path)
    return raw.decode("cp1252")


def read_json(path: str | Path) -> dict[str, Any]:
    """Read a file that holds one JSON object."""
    text = read_text(path)
    if _depth(text) > MAX_JSON_DEPTH:
        raise InputError(f"the JSON is nested more than {MAX_JSON_DEPTH} deep", "Correct the file", path)
    try:
        content = json.loads(text, object_pairs_hook=lambda pairs: _without_conflict(pairs, path))
    except json.JSONDecodeError as error:
        cause = f"invalid JSON at line {error.lineno}, column {error.colno} ({error.msg})"
        raise InputError(cause, "Correct the file", path) from None
    except InputError:
        raise
    except ValueError:
        raise InputError("a number in it has thousands of digits", "Correct the file", path) from None
    if not isinstance(content, dict):
        raise InputError("this is not a JSON object", 'Write it as {"key": value, ...}', path)
    return content


def _depth(text: str) -> int:
    """How deep the brackets outside strings go. Whatever later walks the content would recurse so far."""
    plain = text.encode(errors="replace").replace(b"\\\\", b"").replace(b'\\"', b"")
    marks = plain.translate(None, _NOT_STRUCTURE).replace(b'""', b"")
    brackets = b"".join(marks.split(b'"')[::2])
    return max(accumulate(1 if mark in b"[{" else -1 for mark in brackets), default=0)


def _without_conflict(pairs: list[tuple[str, Any]], path: str | Path) -> dict[str, Any]:
    content = dict(pairs)
    for key, value in pairs if len(content) < len(pairs) else ():
        if value is not content[key] and value != content[key]:
            raise InputError(f"the key {key!r} stands twice, with different values", "Remove one", path)
    return content


def read_table(path: str | Path) -> list[dict[str, str]]:
    """The rows of a table with a header, split at tabs, semicolons or commas.

    Cells stay text, trimmed. Blank rows and unnamed empty columns are dropped; short rows are padded with "".
    """
    columns = read_columns(path)
    return [dict(zip(columns, cells, strict=True)) for cells in zip(*columns.values(), strict=True)]


def read_columns(path: str | Path) -> dict[str, list[str]]:
    """The same table as `read_table` gives, column by column."""
    text = read_text(path)
    if declared := re.match(r'\s*"?sep=(.)"?\n', text, re.IGNORECASE):
        separator, text = declared[1], "\n" * declared[0].count("\n") + text[declared.end() :]
    else:
        lines = (re.sub('"[^"]*"', "x", line[0]) for line in re.finditer(".+", text))
        first = next((line for line in lines if line.strip(" \t;,")), "")
        separator = "\t" if "\t" in first.strip(" ") else max("\t;,", key=first.count)
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=True)
    try:
        filled = (cells for cells in reader if "".join(cells).strip())
        if not (header := [cell.strip() for cell in next(filled, ())]):
            raise InputError("the table is empty", "Give it a header and at least one row", path)
        if repeated := [name for name, count in Counter(header).items() if name and count > 1]:
            raise InputError(f"the column {repeated[0]!r} stands twice", "Rename or remove one", path)
        width, unnamed = len(header), [at for at, name in enumerate(header) if not name]
        flat: list[str] = []  # a list for each row would keep the garbage collector busy
        for cells in filled:
            if unnamed or len(cells) != width:
                cells += [""] * (width - len(cells))
                if "".join([*cells[width:], *(cells[at] for at in unnamed)]).strip():
                    cause = f"line {reader.line_num} has a value in a column without a name"
                    raise InputError(cause, "Make the first line a header that names every column", path)
                del cells[width:]
            flat += cells
    except csv.Error as error:
        raise InputError(f"line {reader.line_num}: {error}", "Check the quotation marks", path) from None
    return {name: list(map(str.strip, flat[at::width])) for at, name in enumerate(header) if name}


def format_tsv(rows: Iterable[Mapping[str, Any]], columns: Sequence[str] | None = None) -> str:
    """Rows as TSV. What is missing becomes n/a, and text cannot turn into a spreadsheet's formula."""
    rows = list(rows)
    columns = columns or list(dict.fromkeys(name for row in rows for name in row))
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerow(map(_cell, columns))
    writer.writerows([_cell(row.get(name)) for name in columns] for row in rows)
    return text.getvalue()


def write_tsv(
    path: str | Path, rows: Iterable[Mapping[str, Any]], columns: Sequence[str] | None = None
) -> Path:
    return write_text(path, format_tsv(rows, columns))


def _cell(value: Any) -> str:
    if value is None:
        return MISSING
    if type(value) is str and value[:1].isalnum() and value.isprintable():
        return value.rstrip()
    value = value.item() if hasattr(value, "item") else value
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return f"{value:.10g}" if math.isfinite(value) else MISSING
    text = " ".join(str(value).replace("\t", " ").splitlines()).strip()
    if text.startswith(("=", "+", "-", "@")):
        try:
            float(text)
        except ValueError:
            return "'" + text
    return text or MISSING

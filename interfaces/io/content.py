"""What a file holds, told from its first bytes and not from its name."""

import codecs
import gzip
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from io import BufferedIOBase
from pathlib import Path

from smallvessel.algorithms.errors import InputError, MissingInputError

NPY, MAT, ZIP = "a NumPy array", "a MATLAB file", "a ZIP archive, such as a spreadsheet's workbook"
HDF5 = "an HDF5 file"
_SIGNATURES = {
    b"\x93NUMPY": NPY,
    b"MATLAB ": MAT,
    b"PK\x03\x04": ZIP,
    b"\x89HDF": HDF5,
    b"\xd0\xcf\x11\xe0": "an Excel workbook or another Office file",
    b"%PDF-": "a PDF document",
    b"{\\rtf": "an RTF document",
    b"$FL2": "an SPSS file",
    b"<stata_dta>": "a Stata file",
    b"version https://git-lfs": "a Git LFS pointer to a file that was not fetched",
    b"/annex/objects/": "a git-annex pointer to a file that was not fetched",
}
HEAD_BYTES = 128


@contextmanager
def opened(path: Path) -> Iterator[BufferedIOBase]:
    """The file's bytes, unpacked if it is gzipped."""
    try:
        with path.open("rb") as stream:
            yield gzip.GzipFile(fileobj=stream) if stream.peek(2)[:2] == b"\x1f\x8b" else stream
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise InputError("this gzip file is damaged or cut short", "Copy or save it again", path) from None
    except OSError as error:
        raise MissingInputError(f"cannot be read ({error.strerror})", "Check its permissions", path) from None


def kind_of(head: bytes) -> str | None:
    """The format that begins so, in words for a message; None for what may be plain text."""
    # MATLAB's format 4 has no signature: it begins with a small integer and the two sizes.
    marked = head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE))
    if not marked and head[0:1] < b"\x35" and head[1:4] == b"\0\0\0" and head[12:16] == b"\0\0\0\0":
        return MAT
    kind = next((kind for signature, kind in _SIGNATURES.items() if head.startswith(signature)), None)
    return None if kind == MAT and b"MAT-file" not in head else kind

"""Telling whether a file has changed, mostly without reading it."""

import hashlib
from functools import cache
from pathlib import Path
from typing import Any


def file_stamp(path: Path) -> dict[str, Any]:
    status = path.stat()
    return {"size": status.st_size, "mtime": status.st_mtime_ns, "sha256": _sha256(path, *quick_stamp(path))}


def input_stamp(path: Path) -> dict[str, Any]:
    """With the time of the last change, which shows a replacement that kept the size and the date."""
    return {"ctime": path.stat().st_ctime_ns, **file_stamp(path)}


def quick_stamp(path: Path) -> tuple[int, int, int]:
    """Changes whenever the file is written, without reading it."""
    status = path.stat()
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns


def has_changed(path: Path, stamp: dict[str, Any]) -> bool:
    """Whether a file's content is no longer that of its stamp. A copy with a new date is unchanged."""
    size, mtime, ctime = quick_stamp(path)
    touched = (mtime, ctime) != (stamp["mtime"], stamp.get("ctime", ctime))
    return size != stamp["size"] or (touched and file_stamp(path)["sha256"] != stamp["sha256"])


@cache
def _sha256(path: Path, *_quick_stamp: int) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()

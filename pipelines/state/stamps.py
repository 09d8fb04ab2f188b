"""Digests that tell whether inputs, settings or code have changed."""

import hashlib
import json
import os
from dataclasses import fields, is_dataclass
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any


def digest(value: Any) -> str:
    """Of nested settings and plain values. A file counts by its content, wherever it lies."""
    return hashlib.sha256(json.dumps(_comparable(value), sort_keys=True).encode()).hexdigest()[:20]


def _comparable(value: Any) -> Any:
    if is_dataclass(value) and not isinstance(value, type):
        return {field.name: _comparable(getattr(value, field.name)) for field in fields(value)}
    if isinstance(value, dict):
        return {str(key): _comparable(item) for key, item in value.items()}
    if isinstance(value, set | frozenset):
        return sorted(map(repr, value))
    if isinstance(value, list | tuple):
        return [_comparable(item) for item in value]
    if isinstance(value, str | Path) and os.path.isabs(value):
        if os.path.isfile(value):
            return file_stamp(Path(value))["sha256"]
        if os.path.isdir(value):  # a model
            return [_comparable(path) for path in sorted(Path(value).glob("[!.]*")) if path.is_file()]
    return value if isinstance(value, str | int | float | None) else repr(value)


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


@cache
def code_stamp() -> str:
    """Changes with any installed file that could change a result, and is equal for two installations."""
    stamp = hashlib.sha256()
    for package in ("algorithms", "interfaces", "workflows", "resources"):
        root = Path(import_module(f"smallvessel.{package}").__path__[0])
        for path in sorted(root.rglob("*.*")):
            if path.suffix in (".py", ".json", ".toml", ".tsv"):
                stamp.update(path.read_bytes())
            elif path.suffix in (".gz", ".npz"):  # too large to read at every start
                stamp.update(str(path.stat().st_size).encode())
    return stamp.hexdigest()

"""Digests that tell whether inputs, settings or code have changed."""

import hashlib
import json
import os
from dataclasses import fields, is_dataclass
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

from smallvessel.interfaces.io.stamps import file_stamp


def digest(value: Any) -> str:
    """Of nested settings and plain values. A file counts by its content, wherever it lies."""
    return hashlib.sha256(json.dumps(_comparable(value), sort_keys=True).encode()).hexdigest()[:20]


def input_digest(value: Any, named_as: Any) -> str:
    """What stands for an input in Nipype's hash: its content, and its path, which a step may pass on."""
    return digest([value, ascii(named_as)])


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


@cache
def code_stamp() -> str:
    """Changes with any installed file that could change a result, and is equal for two installations."""
    stamp = hashlib.sha256()
    for package in ("algorithms", "interfaces", "workflows", "resources"):
        root = Path(import_module(f"smallvessel.{package}").__path__[0])
        for path in sorted(root.rglob("*.*")):
            if path.suffix in (".py", ".json", ".toml", ".tsv"):
                stamp.update(path.read_bytes())
            elif path.suffix in (".gz", ".npz", ".onnx"):  # too large to read at every start
                stamp.update(str(path.stat().st_size).encode())
    return stamp.hexdigest()

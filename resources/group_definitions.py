"""The data dictionary of the group level's files and columns, from group.toml, and the quality flags."""

import tomllib
from fnmatch import fnmatchcase
from functools import cache
from pathlib import Path
from typing import Any


@cache
def _definitions() -> dict[str, Any]:
    return tomllib.loads(Path(__file__).with_name("group.toml").read_text("utf-8"))


def quality_flags() -> list[str]:
    by_source = tomllib.loads(Path(__file__).with_name("flags.toml").read_text("utf-8"))
    return [flag for flags in by_source.values() for flag in flags]


def endpoints() -> list[str]:
    return _definitions()["endpoints"]


def describe_file(name: str) -> dict[str, str]:
    """The `title` and `description` of a path under group/."""
    title, description = next(
        entry for pattern, entry in _definitions()["files"].items() if fnmatchcase(name, pattern)
    )
    return {"title": title, "description": description}


def describe_column(column: str) -> dict[str, str] | None:
    """A column's entry in a sidecar; None for a marker, which markers/ describes."""
    for patterns, description in _definitions()["columns"].items():
        if any(fnmatchcase(column, pattern) for pattern in patterns.split()):
            return {"Description": description} | ({"Units": "mL"} if column.endswith("_ml") else {})
    return None

"""Options from a TOML file, which pass through the same checks as flags."""

import argparse
import difflib
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from smallvessel.algorithms.errors import UsageError
from smallvessel.interfaces.tables import read_text

FORMAT_VERSION = 1


def config_arguments(path: Path, parser: argparse.ArgumentParser) -> list[str]:
    """The flags that a config file stands for. Tables only group keys."""
    try:
        content = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise UsageError(f"invalid TOML ({error})", "Correct the file", path) from None
    version = content.pop("format_version", FORMAT_VERSION)
    if not isinstance(version, int) or version > FORMAT_VERSION:
        cause = f"it has format {version}, and this smallvessel reads up to {FORMAT_VERSION}"
        raise UsageError(cause, "Upgrade smallvessel", path)
    actions = {
        flag.replace("_", "-"): (flag, action)
        for action in parser._actions
        for flag in action.option_strings
        if action.dest not in ("help", "version", "config_file")
    }
    arguments = []
    for key, value in _entries(content):
        name = "--" + key.lower().replace("_", "-").lstrip("-")
        if name not in actions:
            near = difflib.get_close_matches(name, actions, 1)
            remedy = f"Did you mean {near[0][2:]}? If not, remove it" if near else "See smallvessel --help"
            raise UsageError(f"there is no option {key!r}", remedy, path)
        flag, action = actions[name]
        if action.nargs == 0 and not isinstance(value, int):
            raise UsageError(f"{key} is a switch", "Set it to true or false, without quotation marks", path)
        if action.nargs == 0:
            arguments += [flag] * value
        elif isinstance(value, list):
            arguments += [flag, *map(str, value)] if value else []
        else:
            arguments.append(f"{flag}={value}")
    return arguments


def _entries(table: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        yield from _entries(value) if isinstance(value, dict) else [(key, value)]

"""Options from a TOML file, which pass through the same checks as flags."""

import argparse
import difflib
import re
import shlex
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from smallvessel.algorithms.errors import UsageError, blaming
from smallvessel.interfaces.io.tables import read_text
from smallvessel.pipelines.options.parsing import Flags, Parser

FORMAT_VERSION = 1
_DEEPEST, _LARGEST_MB = 32, 16
_LONG_DOTTED_KEY = re.compile(rf"(?:\.[ \t]*[\w-]+[ \t]*){{{_DEEPEST}}}")


def with_config(parser: Parser, args: argparse.Namespace, flags: Flags) -> tuple[argparse.Namespace, Flags]:
    """Add the file's options to `flags`, but for those that a flag sets or rules out."""
    places = [str(args.bids_dir), str(args.output_dir), args.analysis_level]
    with blaming(args.config_file):
        _, configured = parser.parse_with_flags([*places, *config_arguments(args.config_file, parser)])
    rivals = [{action.dest for action in group._group_actions} for group in parser._mutually_exclusive_groups]
    overruled = set(flags).union(*(names for names in rivals if names & set(flags)))
    merged = {name: words for name, words in configured.items() if name not in overruled} | flags
    return parser.parse_with_flags([*places, *(word for words in merged.values() for word in words)])


def config_arguments(path: Path, parser: argparse.ArgumentParser) -> list[str]:
    """The flags that a config file stands for. Tables only group keys."""
    content = _read(path)
    version = content.pop("format_version", FORMAT_VERSION)
    if not isinstance(version, int):
        raise UsageError(
            "format_version is not a whole number", f"Write format_version = {FORMAT_VERSION}", path
        )
    if version > FORMAT_VERSION:
        cause = f"it has format {version}, and this smallvessel reads up to {FORMAT_VERSION}"
        raise UsageError(cause, "Upgrade smallvessel", path)
    actions = {
        flag.replace("_", "-"): (flag, action)
        for action in parser._actions
        for flag in action.option_strings
        if action.dest not in ("help", "version", "config_file")
    }
    arguments: list[str] = []
    seen: dict[str, str] = {}
    for key, value in _entries(content):
        name = "--" + key.lower().replace("_", "-").lstrip("-")
        if name not in actions:
            near = difflib.get_close_matches(name, actions, 1)
            remedy = f"Did you mean {near[0][2:]}? If not, remove it" if near else "See smallvessel --help"
            raise UsageError(f"there is no option {key!r}", remedy, path)
        flag, action = actions[name]
        if action.dest in seen:
            raise UsageError(f"{key} and {seen[action.dest]} set the same option", "Remove one", path)
        seen[action.dest] = key
        if action.nargs == 0 and value not in range(10):
            raise UsageError(f"{key} is a switch", "Set it to true or false, without quotation marks", path)
        if action.nargs == 0:
            arguments += [flag] * int(value)
        elif isinstance(value, list) and action.nargs is None:
            arguments.append(f"{flag}={shlex.join(map(str, value))}")
        elif isinstance(value, list):
            arguments += [flag, *map(str, value)] if value else []
        else:
            arguments.append(f"{flag}={value}")
    return arguments


def _entries(table: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        yield from _entries(value) if isinstance(value, dict) else [(key, value)]


def _read(path: Path) -> dict[str, Any]:
    """The limits come first, since parsing takes time and memory by the square of a dotted key's length."""
    too_deep = UsageError(
        f"it is nested more than {_DEEPEST} deep", "Write each option as name = value", path
    )
    if path.is_file() and path.stat().st_size > _LARGEST_MB * 2**20:
        raise UsageError(f"it is over {_LARGEST_MB} MB, which no config file is", "Check --config-file", path)
    text = read_text(path)
    if _LONG_DOTTED_KEY.search(re.sub(r"""#.*|"(?:[^"\\\n]|\\.)*"|'[^'\n]*'""", "x", text)):
        raise too_deep
    try:
        content = tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    except tomllib.TOMLDecodeError as error:
        remedy = "Correct the file; text needs straight quotation marks, and true and false small letters"
        raise UsageError(f"invalid TOML ({error})", remedy, path) from None
    level: list[Any] = [content]
    for _ in range(_DEEPEST):
        nested = (value.values() if isinstance(value, dict) else value for value in level)
        level = [inner for values in nested for inner in values if isinstance(inner, dict | list)]
    if level:
        raise too_deep
    return content

"""From a call's keywords to the command line, and from what the command printed to errors."""

import argparse
import difflib
import re
import shlex
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from smallvessel.algorithms.errors import UsageError
from smallvessel.pipelines.calls.child import in_child
from smallvessel.pipelines.cli import build_parser, run_command
from smallvessel.pipelines.options import anatomy, wmh
from smallvessel.pipelines.options.parsing import Parser, absolute_path

_FOR_ANY_SCAN = ("random_seed", "sloppy", "nprocs", "omp_nthreads", "mem")
_FAILURE = re.compile(r"^(?:Failed (sub-\S+(?: \(\w+\))?): |(sub-\S+): refused: )(.*)$", re.MULTILINE)


@dataclass(frozen=True)
class Ending:
    exit_code: int
    text: str

    @property
    def failures(self) -> dict[str, str]:
        """The reason, by the name of each session that failed or was refused."""
        return {ran or planned: reason for ran, planned, reason in _FAILURE.findall(self.text)}


def run_app(scratch: Path, places: Iterable[Any], options: Mapping[str, Any]) -> Ending:
    """Run `smallvessel` in a child. `places` are the two folders and the level."""
    argv = [re.sub("^-", "./-", str(place)) for place in places] + option_words(options)
    reply = in_child(scratch, run_command, argv, echo=bool(options.get("verbose")))
    return Ending(reply.value, reply.text)


def options_for_plain_files(*topics: Callable[[argparse.ArgumentParser], None]) -> list[argparse.Action]:
    """The app's options that suit a FLAIR, and those that these further `add_arguments` define."""
    parser = Parser(add_help=False)
    for add_arguments in (anatomy.add_arguments, wmh.add_arguments, *topics):
        add_arguments(parser)
    names = {*_FOR_ANY_SCAN, *vars(parser.parse_args([]))}
    return [action for action in build_parser()._actions if action.dest in names]


def add_options(parser: argparse.ArgumentParser) -> None:
    """Give a tool those options, as the app defines them."""
    group = parser.add_argument_group("as at the participant level")
    for action in options_for_plain_files():
        group._add_action(action)


def chosen_options(args: argparse.Namespace) -> dict[str, Any]:
    """The values of `add_options`, as keywords."""
    values = {action.dest: getattr(args, action.dest) for action in options_for_plain_files()}
    values["mem_gb"] = values.pop("mem")  # the parser has already made it GB
    return {name: value for name, value in values.items() if value is not None}


def given_path(text: str) -> Path:
    """A type for a scan. It is not resolved, since a DataLad link points to a nameless file."""
    absolute_path(text)  # refuses what is empty
    return Path(text).expanduser()


def option_words(options: Mapping[str, Any], actions: Iterable[argparse.Action] | None = None) -> list[str]:
    """The flags that keywords stand for. One that is not among `actions` (default: all) is refused."""
    known = {
        flag[2:].replace("-", "_"): (flag, action)
        for action in (build_parser()._actions if actions is None else actions)
        for flag in action.option_strings
        if flag.startswith("--") and action.dest not in ("help", "version")
    }
    words = []
    for name, value in options.items():
        if name not in known:
            near = [other for other in known if other.endswith(f"_{name}")]
            near += difflib.get_close_matches(name, known, 1)
            remedy = f"Use {near[0]}, or remove it" if near else f"Choose from {', '.join(sorted(known))}"
            raise UsageError(f"there is no option {name!r} here", remedy)
        if value is not None:
            words += _words(name, value, *known[name])
    return words


def _words(name: str, value: Any, flag: str, action: argparse.Action) -> list[str]:
    several = isinstance(value, Iterable) and not isinstance(value, str | bytes)
    if action.nargs == 0:
        if several or value not in range(10):
            raise UsageError(f"{name} is a switch", "Set it to True or False")
        return [flag] * int(value)
    if not several:
        return [f"{flag}={value}"]
    items = [str(item) for item in value]
    if action.nargs is None:
        return [f"{flag}={shlex.join(items)}"]
    if not items and action.default != []:  # an empty choice of subjects must not mean all of them
        raise UsageError(f"{name} is empty", "Give it a value, or leave it out")
    return [flag, *items] if items else []

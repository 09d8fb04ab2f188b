"""The parser class and the value types that both commands share."""

import argparse
import math
import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from smallvessel.algorithms.errors import UsageError
from smallvessel.resources.model import named_model

Flags = dict[str, list[str]]  # by the option's name in the namespace


class Parser(argparse.ArgumentParser):
    """Raises UsageError, and takes no abbreviation, which a later option could make ambiguous."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**{"allow_abbrev": False, **options})
        self._flags: Flags = {}

    def parse_with_flags(self, argv: Sequence[str]) -> tuple[argparse.Namespace, Flags]:
        """Also the words that set each option, so that it can be passed on as it was given."""
        self._flags = {}
        return self.parse_args(argv), self._flags

    def _get_values(self, action: argparse.Action, arg_strings: list[str]) -> Any:
        if action.option_strings:
            flag = max(action.option_strings[:2], key=lambda name: name.startswith("--"))
            words = [f"{flag}={arg_strings[0]}"] if len(arg_strings) == 1 else [flag, *arg_strings]
            self._flags.setdefault(action.dest, []).extend(words)
        return super()._get_values(action, arg_strings)

    def error(self, message: str) -> NoReturn:
        raise UsageError(message, f"See {self.prog} --help")


class ShowVersion(argparse.Action):
    """Looks the version up only when asked, because that import is slow."""

    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from importlib.metadata import version

        print(f"smallvessel {version('smallvessel')}")
        parser.exit()


def add_version(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--version", action=ShowVersion, nargs=0, help="print the version and exit")


def absolute_path(text: str) -> Path:
    if not text:  # as from a shell variable that was never set
        raise argparse.ArgumentTypeError("the path is empty")
    return Path(os.path.realpath(os.path.expanduser(text)))


def model_path(text: str) -> Path:
    """A WMH model's folder, or the version of a shipped one."""
    return absolute_path(text and str(named_model(text)))


class bounded:  # named as argparse's own types are
    """A type for a finite number from `low` to `high`. The Boutiques descriptor reads its bounds."""

    def __init__(self, kind: type, low: float, high: float = math.inf) -> None:
        self.kind, self.low, self.high = kind, low, high

    def __call__(self, text: str) -> Any:
        try:
            value = self.kind(text)
        except ValueError:
            value = math.nan
        if not self.low <= value <= self.high or value == math.inf:
            reach = f"from {self.low} to {self.high}" if self.high < math.inf else f"of at least {self.low}"
            raise argparse.ArgumentTypeError(
                f"{text!r} is not a {'whole ' * (self.kind is int)}number {reach}"
            )
        return value


def gigabytes(default_unit: str) -> Callable[[str], float]:
    """A type for an amount of memory such as 8000, 8G or 8GB."""

    def convert(text: str) -> float:
        match = re.fullmatch(r"(\d+\.?\d*) ?([KMGT]?)I?B?", text.upper())
        amount = float(match[1]) * 1024.0 ** ("KMGT".index(match[2] or default_unit) - 2) if match else 0
        if amount < 0.25:
            raise argparse.ArgumentTypeError(f"{text!r} is not an amount of 256M or more, such as 8G")
        return amount

    return convert


def label(prefix: str) -> Callable[[str], str]:
    """A type for a BIDS label, given with or without its prefix."""

    def convert(text: str) -> str:
        bare = text.strip().rstrip("/").removeprefix(prefix)
        if not re.fullmatch(r"[0-9a-zA-Z+]+", bare):
            raise argparse.ArgumentTypeError(
                f"{text!r} is not a BIDS label, which has only letters and digits"
            )
        return bare

    return convert

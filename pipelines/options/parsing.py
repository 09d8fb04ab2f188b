"""The parser class and the value types that both commands share."""

import argparse
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

from smallvessel.algorithms.errors import UsageError


class Parser(argparse.ArgumentParser):
    """Raises UsageError, and takes no abbreviation, which a later option could make ambiguous."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**{"allow_abbrev": False, **options})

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
    return Path(text).expanduser().resolve()


def bounded(kind: type, low: float, high: float = math.inf) -> Callable[[str], Any]:
    """A type for a finite number from `low` to `high`."""

    def convert(text: str) -> Any:
        try:
            value = kind(text)
        except ValueError:
            value = math.nan
        if not low <= value <= high or value == math.inf:
            reach = f"from {low:g} to {high:g}" if high < math.inf else f"of at least {low:g}"
            raise argparse.ArgumentTypeError(f"{text!r} is not a {'whole ' * (kind is int)}number {reach}")
        return value

    return convert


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
        bare = text.rstrip("/").removeprefix(prefix)
        if not re.fullmatch(r"[0-9a-zA-Z+]+", bare):
            raise argparse.ArgumentTypeError(
                f"{text!r} is not a BIDS label, which has only letters and digits"
            )
        return bare

    return convert

"""Faults in what the user gave us, each with its cause, remedy and exit code."""

from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike


class InputError(ValueError):
    """Data that cannot be used. It is shown without a traceback."""

    exit_code = 65

    def __init__(self, cause: str, remedy: str, path: str | PathLike[str] | None = None) -> None:
        super().__init__(cause, remedy, path)
        self.cause, self.remedy, self.path = cause, remedy, path

    def __str__(self) -> str:
        where = f"{self.path}: " if self.path else ""
        return f"{where}{self.cause.rstrip('.')}. {self.remedy.rstrip('.')}."


class DatasetError(InputError):
    """The dataset is not valid BIDS."""

    exit_code = 16


class NothingSelectedError(InputError):
    """The labels and filters match no scan."""

    exit_code = 18


class UsageError(InputError):
    """Options that are wrong or contradict each other."""

    exit_code = 64


class MissingInputError(InputError):
    """A file or folder that is needed is not there."""

    exit_code = 66


class OutputError(InputError):
    """The output or work folder cannot be written."""

    exit_code = 73


@contextmanager
def blaming(path: str | PathLike[str]) -> Iterator[None]:
    """Name `path` in any InputError raised by code that only sees arrays."""
    try:
        yield
    except InputError as error:
        if error.path:
            raise
        raise type(error)(error.cause, error.remedy, path) from error

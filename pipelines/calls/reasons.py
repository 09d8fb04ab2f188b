"""From the text in which the app gives a reason back to an InputError."""

import os
import re
from pathlib import Path

from smallvessel.algorithms import errors
from smallvessel.algorithms.errors import InputError

BAD_INPUT = {
    kind.exit_code: kind
    for kind in vars(errors).values()
    if isinstance(kind, type) and issubclass(kind, InputError)
}


def error_from(reason: str, exit_code: int) -> InputError:
    """Undo `str(error)`. The exit code gives the class."""
    prefixes = (reason[: colon.start()] for colon in re.finditer(": ", reason))
    path = next((text for text in prefixes if os.path.isabs(text) and os.path.lexists(text)), None)
    cause, _, remedy = reason.removeprefix(f"{path}: ").removesuffix(".").rpartition(". ")
    kind = BAD_INPUT.get(exit_code, InputError)
    return kind(cause or remedy, remedy if cause else "Check the input", path and Path(path))

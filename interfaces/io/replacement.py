"""Replacing one run's files by another's: all of them or none, and never a file of the user's."""

import hashlib
import os
import shutil
import uuid
from collections.abc import Iterable, Mapping
from contextlib import ExitStack, suppress
from itertools import count
from pathlib import Path

from smallvessel.interfaces.io.files import PARTIAL_PREFIX


def checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def free_name(path: Path) -> Path:
    """Where a file of the user's can be kept, beside the one that takes its place."""
    stem, dot, extension = path.name.partition(".")
    names = (path.with_name(f"{stem}_kept-{number}{dot}{extension}") for number in count(1))
    return next(name for name in names if not os.path.lexists(name))


def replace_files(old: Iterable[Path], kept: Mapping[Path, Path], new: Mapping[Path, Path]) -> None:
    """Remove `old`, rename `kept`, and copy each of `new` from its source. Each is done in the order given.

    All that can fill a disk happens first, under hidden names. Then come only renames, which a
    failure undoes.
    """
    token = uuid.uuid4().hex[:8]

    def hidden(path: Path, role: str) -> Path:
        return path.with_name(f"{PARTIAL_PREFIX}{token}-{role}-{path.name}")

    removed = {path: hidden(path, "old") for path in old}
    with ExitStack() as undo:
        for path, source in new.items():
            for folder in reversed(path.parents):
                if not folder.exists():
                    folder.mkdir()
                    undo.callback(folder.rmdir)
            undo.callback(hidden(path, "new").unlink, missing_ok=True)
            shutil.copyfile(source, hidden(path, "new"))
        for start, end in (*removed.items(), *kept.items(), *((hidden(path, "new"), path) for path in new)):
            os.replace(start, end)
            undo.callback(os.replace, end, start)
        undo.pop_all()
    for path in removed.values():
        with suppress(OSError):  # the results are in place, and the next run clears this away
            path.unlink()

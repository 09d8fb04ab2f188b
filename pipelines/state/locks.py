"""Locks that keep two runs off the same subject. The system frees them when a run dies, however it dies."""

import errno
import hashlib
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from smallvessel.algorithms.errors import OutputError
from smallvessel.pipelines.run_settings import RunSettings

_LOCK_FILE = ".locks"


@contextmanager
def locked(run: RunSettings, names: Iterable[str]) -> Iterator[Callable[[Iterable[str]], None]]:
    """Hold `names` (such as sub-01, or group) in the output and the work folder, or refuse at once.

    It gives a function that refuses other names in the same way, without taking them.
    """
    descriptors: dict[Path, int] = {}

    def require_free(wanted: Iterable[str], action: int = os.F_TEST) -> None:
        for name in wanted:
            for folder, descriptor in descriptors.items():
                if not _is_free(descriptor, name, action):
                    remedy = "Wait for it to end, or give this run other subjects or folders"
                    raise OutputError(f"another smallvessel run is working on {name} here", remedy, folder)

    with ExitStack() as stack:
        for folder in (run.log_dir, run.work_dir):
            folder.mkdir(parents=True, exist_ok=True)
            descriptors[folder] = os.open(folder / _LOCK_FILE, os.O_RDWR | os.O_CREAT, 0o666)
            stack.callback(os.close, descriptors[folder])
        require_free(names, os.F_TLOCK)
        yield require_free


def held_by_a_run(log_dir: Path, names: Iterable[str]) -> set[str]:
    """Those of `names` that a live run holds. Never call it inside `locked`: closing the file frees all."""
    if not (log_dir / _LOCK_FILE).exists():
        return set()
    with open(log_dir / _LOCK_FILE, "rb") as file:
        return {name for name in names if not _is_free(file.fileno(), name, os.F_TEST)}


def _is_free(descriptor: int, name: str, action: int) -> bool:
    """Each name is one byte of one file, so thousands of subjects need one descriptor."""
    try:
        os.lseek(descriptor, int.from_bytes(hashlib.sha256(name.encode()).digest()[:5]), os.SEEK_SET)
        os.lockf(descriptor, action, 1)
    except OSError as error:
        # Any other error means a file system without locks, where running unguarded beats not running.
        return error.errno not in (errno.EACCES, errno.EAGAIN)
    return True

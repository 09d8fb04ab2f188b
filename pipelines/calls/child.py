"""Calling a function in a fresh interpreter.

The app forks its nodes, which the threads of a notebook or of BLAS would not survive, and it sets the
environment, the logging and the signal handlers. None of that may reach a caller.
"""

import ctypes
import os
import pickle
import shutil
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

from smallvessel.algorithms.errors import InputError, OutputError
from smallvessel.pipelines.calls.reasons import error_from
from smallvessel.pipelines.guard import guarded

_PR_SET_PDEATHSIG = 1
_SECONDS_TO_STOP = 30


@dataclass(frozen=True)
class Reply:
    value: Any
    text: str  # what the function printed


@contextmanager
def scratch_folder() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="smallvessel-") as folder:
        yield Path(folder).resolve()


def in_child(scratch: Path, function: Callable[..., Any], *arguments: Any, echo: bool = False) -> Reply:
    """`function(*arguments)`, whose InputError is raised here. `echo` shows on stderr what it prints.

    If the call is interrupted, or the caller dies, the child stops and removes `scratch`.
    """
    (scratch / "call").write_bytes(pickle.dumps((function, arguments)))
    (scratch / "reply").unlink(missing_ok=True)
    lines = []
    with subprocess.Popen(
        [sys.executable, "-P", "-u", "-m", __name__, scratch, str(os.getpid())],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        env=os.environ | {"PYTHONPATH": _module_path(), "PYTHONIOENCODING": "utf-8:surrogateescape"},
        encoding="utf-8",
        errors="surrogateescape",
    ) as child:
        try:
            for line in child.stdout or ():
                lines.append(line)
                if echo:
                    sys.stderr.write(line)
        except BaseException:
            _stop(child)
            raise
    text = "".join(lines)
    if child.returncode == OutputError.exit_code:  # a full disk, as the guard words it
        raise error_from(text.rpartition("smallvessel: error: ")[2].strip(), child.returncode)
    if child.returncode or not (scratch / "reply").exists():
        raise RuntimeError(f"smallvessel's process ended with code {child.returncode}.\n{text}".strip())
    value = pickle.loads((scratch / "reply").read_bytes())
    if isinstance(value, InputError):
        raise value
    return Reply(value, text)


def _module_path() -> str:
    """The caller's, without the folder of its own scripts, one of which may be named like a library."""
    script = getattr(sys.modules.get("__main__"), "__file__", None)
    own = {Path.cwd(), Path(script).resolve().parent} if script else {Path.cwd()}
    installed_in = Path(sys.modules["smallvessel"].__path__[0]).resolve().parent
    folders = (Path(entry).resolve() for entry in sys.path if isinstance(entry, str))
    return os.pathsep.join(str(at) for at in folders if at.exists() and (at not in own or at == installed_in))


def _stop(child: subprocess.Popen) -> None:
    child.terminate()
    try:
        child.wait(_SECONDS_TO_STOP)
    except subprocess.TimeoutExpired:
        child.kill()


def _interrupt(*_: Any) -> NoReturn:
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # a second one would cut the clearing up short
    raise KeyboardInterrupt


def _serve(scratch: Path, caller: int) -> int:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the caller's to handle
    signal.signal(signal.SIGTERM, _interrupt)
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGTERM)
    try:
        if os.getppid() != caller:
            raise KeyboardInterrupt
        function, arguments = pickle.loads((scratch / "call").read_bytes())
        value = function(*arguments)
    except InputError as error:
        value = error
    except (KeyboardInterrupt, BrokenPipeError):
        shutil.rmtree(scratch, ignore_errors=True)
        raise
    (scratch / "reply").write_bytes(pickle.dumps(value))
    return 0


if __name__ == "__main__":
    sys.exit(guarded("smallvessel", lambda: _serve(Path(sys.argv[1]), int(sys.argv[2]))))

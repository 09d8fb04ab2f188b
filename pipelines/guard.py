"""What both commands do around their work: set the environment, and turn faults into exit codes."""

import errno
import os
import signal
import sys
import threading
from collections.abc import Callable
from typing import Any, NoReturn

from smallvessel.algorithms.errors import InputError, OutputError

_CANNOT_WRITE = (
    errno.ENOSPC,
    errno.EDQUOT,
    errno.EROFS,
    errno.EACCES,
    errno.EPERM,
    errno.EFBIG,
    errno.ENOTDIR,
)


def set_environment() -> None:
    """Before any library is imported."""
    # Nipype would otherwise ask a server for its newest version, and ONNX Runtime report its use.
    os.environ["NIPYPE_NO_ET"] = os.environ["NO_ET"] = os.environ["ORT_DISABLE_TELEMETRY"] = "1"
    os.environ["MPLBACKEND"] = "Agg"


def guarded(program: str, work: Callable[[], int]) -> int:
    set_environment()
    on_main_thread = threading.current_thread() is threading.main_thread()
    earlier = signal.signal(signal.SIGTERM, _interrupt) if on_main_thread else None
    try:
        return work()
    except InputError as error:
        return _refuse(program, error)
    except KeyboardInterrupt as interrupt:
        print(f"{program}: stopped. Finished work is kept: run the same command to go on.", file=sys.stderr)
        return 128 + (interrupt.args[0] if interrupt.args else signal.SIGINT)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 128 + signal.SIGPIPE
    except OSError as error:
        if error.errno not in _CANNOT_WRITE:
            raise
        remedy = "Free some space or check the permissions, then run again"
        return _refuse(program, OutputError(str(error.strerror), remedy, error.filename))
    finally:
        if earlier is not None:
            signal.signal(signal.SIGTERM, earlier)


def _refuse(program: str, error: InputError) -> int:
    print(f"{program}: error: {error}", file=sys.stderr)
    return error.exit_code


def _interrupt(number: int, _frame: Any) -> NoReturn:
    raise KeyboardInterrupt(number)

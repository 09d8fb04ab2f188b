"""Compiling numba kernels, and running them on threads without changing the result."""

import hashlib
import os
import tempfile
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from numbers import Number
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar

import numba
import numpy as np
from numba.extending import is_jitted

Item = TypeVar("Item")
Result = TypeVar("Result")

_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    # Free to vectorise sums, but NaN and infinity keep their meaning.
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, and cache the code until the kernel or anything compiled into it changes."""
    # numba checks only the function's own file, but it names the cache's files after the function.
    name = function.__qualname__
    function.__qualname__ = f"{name}-{_sources_digest(function)}"
    try:
        return _cached(function)
    finally:
        function.__qualname__ = name


def _sources_digest(function: Any) -> str:
    """Of the options, and of the files and numbers of every module whose kernels this one could call."""
    digest = hashlib.sha256(Path(__file__).read_bytes())
    package = function.__module__.partition(".")[0]
    namespaces = [function.__globals__]
    for namespace in namespaces:
        digest.update(Path(namespace["__file__"]).read_bytes())
        for value in list(namespace.values()):
            if _is_numeric(value):  # numba freezes these, wherever they were imported from
                digest.update(repr(np.asarray(value).tolist()).encode())
            elif (other := _namespace_of(value, package)) and all(other is not seen for seen in namespaces):
                namespaces.append(other)
    return digest.hexdigest()[:12]


def _is_numeric(value: object) -> bool:
    if isinstance(value, tuple):
        return all(isinstance(item, Number) for item in value)
    return isinstance(value, Number | np.ndarray)


def _namespace_of(value: Any, package: str) -> dict[str, Any] | None:
    """The globals of a kernel, or of one of our modules."""
    if is_jitted(value):
        return value.py_func.__globals__
    ours = isinstance(value, ModuleType) and value.__name__.startswith(f"{package}.")
    return vars(value) if ours else None


def _cached(function: Callable[..., Any]) -> Callable[..., Any]:
    """Beside the source, in the home or in the temp folder."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # a read-only install with no writable home, as in a container
        folder = _private_cache_folder()
    if folder is None:
        return numba.njit(**_OPTIONS)(function)
    config: Any = numba.config
    config.CACHE_DIR = str(folder)
    return numba.njit(cache=True, **_OPTIONS)(function)


def _private_cache_folder() -> Path | None:
    """Compiled code is loaded from this folder, so nobody else may be able to write to it."""
    try:
        folder = Path(tempfile.gettempdir()) / f"smallvessel-numba-{os.getuid()}"
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
    except OSError:
        return None
    return folder if status.st_uid == os.getuid() and status.st_mode & 0o777 == 0o700 else None


def chunks(count: int, size: int) -> Iterator[slice]:
    """Slices that cover `range(count)`. They never depend on the number of threads."""
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


def in_order(work: Callable[[Item], Result], items: Iterable[Item], threads: int = 1) -> Iterator[Result]:
    """Like `map`, on threads, with only a few results waiting at any time."""
    if threads <= 1:
        yield from map(work, items)
        return
    with ThreadPoolExecutor(threads) as pool:
        pending: deque[Future[Result]] = deque()
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > 3 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()

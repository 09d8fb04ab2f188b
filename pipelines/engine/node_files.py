"""The files that each node wrote into the work folder, so that damage shows and nothing else is deleted."""

import gzip
import json
import os
import zlib
from contextlib import suppress
from fnmatch import fnmatch
from pathlib import Path

from smallvessel.interfaces.io.files import write_json
from smallvessel.pipelines.engine.nipype_hooks import BOOKKEEPING, NODE_FILE

_LIST = "_files.json"
OUR_MARK = "smallvessel_node"  # in the `plugin_args` of every node, with which it is saved


def list_files(folder: Path) -> None:
    """Call it when the node has just run."""
    write_json(folder / _LIST, {name: _stamp(folder / name) for name in _products(folder)})


def is_as_written(folder: Path, result: Path) -> bool:
    if (listed := _listed(folder)) is not None:
        return all((folder / name).is_file() and _stamp(folder / name) == one for name, one in listed.items())
    # The first release kept no list, but it saved the result last.
    return all(_stamp(folder / name)[1] <= _stamp(result)[1] for name in _products(folder))


def is_a_nodes(folder: Path) -> bool:
    return any(any(folder.glob(pattern)) for pattern in (*BOOKKEEPING, _LIST))


def _is_ours(folder: Path) -> bool:
    """Another Nipype program may share the work folder. The first release's nodes have only their class."""
    with suppress(OSError, EOFError, zlib.error):
        if not (folder / _LIST).exists():
            saved = gzip.decompress((folder / NODE_FILE).read_bytes())
            return OUR_MARK.encode() in saved or b"smallvessel.interfaces" in saved
    return is_a_nodes(folder)


def keep_additions(folder: Path) -> None:
    """Nipype empties a node's folder before it runs again, so what others put there moves next door."""
    for name in _additions(folder):
        target = folder.with_name(f"{folder.name}-kept") / name
        while target.exists():
            target = target.with_name(f"again-{target.name}")
        target.parent.mkdir(parents=True, exist_ok=True)
        (folder / name).rename(target)


def clear_cache(top: Path) -> None:
    """Delete what the nodes below `top` wrote, and the folders that this leaves empty."""
    for folder in [Path(path) for path, *_ in os.walk(top)]:
        if folder.is_dir() and _is_ours(folder):
            theirs = {folder / name for name in _additions(folder)}
            for path in [path for path in folder.rglob("*") if not path.is_dir() and path not in theirs]:
                path.unlink()
            folder.with_name(f"{folder.name}.lock").unlink(missing_ok=True)
            for inner, *_ in os.walk(folder, topdown=False):
                with suppress(OSError):
                    os.rmdir(inner)
            for parent in (parent for parent in folder.parents if parent.is_relative_to(top)):
                with suppress(OSError):
                    parent.rmdir()


def _additions(folder: Path) -> list[str]:
    listed = _listed(folder)
    return [] if listed is None else [name for name in _products(folder) if name not in listed]


def _products(folder: Path) -> list[str]:
    names = (path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file())
    return [name for name in names if not any(fnmatch(name, own) for own in (*BOOKKEEPING, _LIST))]


def _listed(folder: Path) -> dict[str, list[int]] | None:
    with suppress(OSError, ValueError):
        return json.loads((folder / _LIST).read_bytes())
    return None


def _stamp(path: Path) -> list[int]:
    status = path.stat()
    return [status.st_size, int(status.st_mtime)]  # a shared file system may round the rest

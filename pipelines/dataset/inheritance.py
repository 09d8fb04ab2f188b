"""The sidecars and gradient files that apply to an image by BIDS inheritance."""

import os
import re
import time
from functools import lru_cache
from pathlib import Path
from typing import Any

from smallvessel.interfaces.io.tables import read_json


def read_sidecars(image: Path, root: Path) -> dict[str, Any]:
    metadata: dict[str, Any] = {}
    for sidecar in _inherited(image, root, ".json"):
        metadata |= read_json(sidecar)
    return metadata


def gradient_files(image: Path, root: Path) -> list[Path | None]:
    """The nearest .bval and .bvec."""
    return [next(reversed(_inherited(image, root, ending)), None) for ending in (".bval", ".bvec")]


def _inherited(image: Path, root: Path, extension: str) -> list[Path]:
    """The most general first."""
    *pairs, suffix = image.name.partition(".")[0].split("_")
    # FSL's own plural, and what an editor or gzip appends. The proper name wins where both are there.
    found, ending = [], re.compile(rf"\{extension}s?(\.txt|\.gz)?", re.IGNORECASE)
    for level in reversed(image.relative_to(root).parents):
        candidates = [root / level / name for name in listing(root / level) if f"{suffix}." in name]
        stems = {path: path.name.partition(".")[0] for path in candidates}
        words = {
            path: stem.split("_") for path, stem in stems.items() if ending.fullmatch(path.name, len(stem))
        }
        fitting = [path for path, own in words.items() if own[-1] == suffix and set(own[:-1]) <= set(pairs)]
        shortest_last = sorted(fitting, key=lambda path: (-len(path.name), path.name))
        one_each = {stems[path]: path for path in shortest_last}.values()
        found += sorted(one_each, key=lambda path: (len(words[path]), path.name))
    return found


def listing(folder: Path) -> tuple[str, ...]:
    """Its files' names. Those of a study's top folder would otherwise be listed again for every scan."""
    if not folder.is_dir():
        return ()
    changed = folder.stat().st_mtime
    just_changed = time.time() - changed < 2  # a second change within a tick would not show in its date
    return (_list.__wrapped__ if just_changed else _list)(folder, changed)


@lru_cache(maxsize=64)
def _list(folder: Path, _changed: float) -> tuple[str, ...]:
    return tuple(entry.name for entry in os.scandir(folder) if not entry.is_dir())

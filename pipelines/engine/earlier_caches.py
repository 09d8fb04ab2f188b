"""Cached results of an earlier version, whose pickles name classes where they then lay."""

import gzip
import pickle
import sys
from pathlib import Path
from typing import Any

from smallvessel.interfaces.io.files import atomic_path


class _ByName(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        try:
            return super().find_class(module, name)
        except (ImportError, AttributeError):
            # A node's graph is built, so whatever its result holds has been imported.
            ours = [loaded for path, loaded in list(sys.modules.items()) if path.startswith("smallvessel.")]
            found = {vars(one)[name] for one in ours if isinstance(vars(one).get(name), type)}
            if not module.startswith("smallvessel.") or len(found) != 1:
                raise
            return found.pop()


def migrate_result(path: Path) -> None:
    """Raises whatever unpickling does, if more than a class's place has changed."""
    with gzip.open(path) as file:
        result = _ByName(file).load()
    with atomic_path(path) as partial:
        partial.write_bytes(gzip.compress(pickle.dumps(result)))

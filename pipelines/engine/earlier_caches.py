"""Cached results of an earlier installation, in which classes and shipped files lay elsewhere."""

import gzip
import json
import pickle
import sys
from pathlib import Path
from typing import Any

from smallvessel import resources
from smallvessel.interfaces.io.files import atomic_path
from smallvessel.pipelines.state.stamps import input_digest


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


def follow_installation(node: Any, hash_file: Path) -> None:
    """A file's path enters the hash. Keep the cached one for a shipped file whose content is the same."""
    contents = getattr(node.inputs, "contents", None)
    for name in contents if isinstance(contents, dict) else ():
        now = getattr(node.inputs, name)
        if isinstance(now, str) and Path(now).is_relative_to(resources.__path__[0]):
            then = input_digest(now, node.result.inputs.get(name))
            if [name, then] in json.loads(hash_file.read_bytes()):
                node.inputs.contents = node.inputs.contents | {name: then}

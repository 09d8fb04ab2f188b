"""Names for the results of plain files, so that none takes the place of another's, or of an input."""

import os
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import chain, count
from pathlib import Path

from smallvessel.algorithms.errors import InputError, OutputError
from smallvessel.interfaces.io.tables import read_json
from smallvessel.pipelines.calls.staging import stem_of

_LONGEST_BYTES = 180  # leaves room for an ending, and for the mark of a partial file


def source_uri(path: Path) -> str:
    return path.resolve().as_uri()


def result_names(scans: Sequence[Path], folder: Path, sidecar_ending: str) -> list[str]:
    """Each scan's own name, with as many of its folders in front as tell it from the others.

    A name whose sidecar in `folder` has another scan as its first source is taken too.
    """

    def is_free(name: str, scan: Path) -> bool:
        with suppress(InputError, KeyError, IndexError):
            return read_json(folder / f"{name}{sidecar_ending}")["Sources"][0] == source_uri(scan)
        return True

    options = [_candidates(scan) for scan in scans]
    uses = Counter(name.casefold() for names in options for name in set(names))
    chosen: dict[str, str] = {}
    for scan, names in zip(scans, options, strict=True):
        unique = [name for name in names if uses[name.casefold()] == 1]
        numbered = (f"{names[0]}_{number}" for number in count(1))
        for group in (unique, (name for name in numbered if name.casefold() not in uses)):
            if name := next((n for n in group if n.casefold() not in chosen and is_free(n, scan)), None):
                chosen[name.casefold()] = name
                break
    return list(chosen.values())


def pair_name(earlier: Path, later: Path, folder: Path, sidecar_ending: str) -> str:
    """As `result_names`, for what two scans give together."""
    first, last = (_cut(stem_of(scan), _LONGEST_BYTES // 2) for scan in (earlier, later))
    sources = [source_uri(earlier), source_uri(later)]

    def is_free(name: str) -> bool:
        with suppress(InputError, KeyError):
            return read_json(folder / f"{name}{sidecar_ending}")["Sources"][:2] == sources
        return True

    name = f"{first}_to_{last}"
    return next(filter(is_free, chain([name], (f"{name}_{number}" for number in count(2)))))


def _candidates(scan: Path) -> list[str]:
    words = [*Path(os.path.abspath(scan)).parent.parts[1:], stem_of(scan)]
    names = ("_".join(words[-depth:]) for depth in range(1, len(words) + 1))
    return [_cut(name, _LONGEST_BYTES) for name in names]


def _cut(name: str, size: int) -> str:
    return os.fsencode(name)[-size:].decode(errors="ignore").lstrip(".") or "scan"


def require_writable(folder: Path, results: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Before any work is done, and without making the folder."""
    existing = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
    if not existing.is_dir() or not os.access(existing, os.W_OK | os.X_OK):
        raise OutputError("this is not a folder that can be written", "Choose another with -o", existing)
    sources = {path.resolve() for path in inputs}
    for path in (*results, folder, *folder.parents):
        if path.resolve() in sources:
            raise OutputError("this is an input, which is never written to", "Choose another -o", path)

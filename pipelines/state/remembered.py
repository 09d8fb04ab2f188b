"""The files from --derivatives that a session was given. They stay in use until --forget-derivatives."""

import os
from collections.abc import Collection, Iterable
from pathlib import Path

from smallvessel.algorithms.errors import MissingInputError
from smallvessel.interfaces.io.entities import entities_of, suffix_of
from smallvessel.interfaces.publishing.aside import SET_ASIDE
from smallvessel.interfaces.publishing.records import Part
from smallvessel.pipelines.run_settings import RunSettings
from smallvessel.pipelines.state.status import SessionStatus


def recall(status: SessionStatus | None, parts: Iterable[Part], run: RunSettings) -> list[Path]:
    """The status keeps them while a part is withdrawn; the first release's outputs have only the records."""
    if run.forget_derivatives:
        return []
    names = status.derivatives if status else None
    if names is None:
        names = [name for part in parts for name in part.provenance.derived_inputs]
    return sorted(
        {locate(at, run.output_dir, run.bids_dir, run.derivatives) or at for at in map(Path, names)}
    )


def root_of(path: Path) -> Path:
    """The top of the derivative dataset that holds a file, which a gradient table may lie directly in."""
    subjects = [folder for folder in path.parents[:3] if folder.name.startswith("sub-")]
    return subjects[0].parent if subjects else path.parent


def locate(path: Path, output_dir: Path, bids_dir: Path | None, given: Iterable[Path]) -> Path | None:
    """Where it was, or where it has moved to together with the dataset or the output."""
    root = root_of(path)
    beside = [output_dir.parent, output_dir / SET_ASIDE, *([bids_dir / "derivatives"] if bids_dir else [])]
    roots = [root, *given, *(folder / root.name for folder in beside)]
    return next((at for top in roots if os.path.lexists(at := top / path.relative_to(root))), None)


def still_remembered(earlier: Collection[Path], used: Collection[Path]) -> list[Path]:
    """Those in use now, and those that nothing has taken the place of. Refuses if one of them is lost."""
    replaced = set(map(_kind, used))
    kept = [path for path in earlier if _kind(path) not in replaced]
    for path in kept:
        if not os.path.lexists(path):
            remedy = (
                "Give its folder with --derivatives, or pass --forget-derivatives with this "
                "--participant-label to do without it"
            )
            raise MissingInputError("an earlier run used this file, which has moved or gone", remedy, path)
    return sorted({*used, *kept})


def _kind(path: Path) -> str:
    return entities_of(path.name).get("label") or suffix_of(path.name)

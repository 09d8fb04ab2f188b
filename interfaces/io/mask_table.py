"""Plain mask files, matched to the rows of a table of people."""

import re
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from smallvessel.algorithms.errors import InputError, MissingInputError
from smallvessel.interfaces.io.lesion_model import space_of
from smallvessel.interfaces.io.participants import Participants


def list_masks(paths: Sequence[Path]) -> list[Path]:
    """The files given, and the NIfTI files directly inside the folders given."""
    masks = []
    for path in paths:
        inside = [
            file for file in sorted(path.glob("[!.]*")) if file.name.lower().endswith((".nii", ".nii.gz"))
        ]
        if path.is_dir() and not inside:
            raise MissingInputError("this folder holds no NIfTI file", "Give the masks or their folder", path)
        masks += inside or [path]
    return list(dict.fromkeys(masks))


def common_space(masks: Sequence[Path], declared: str | None) -> str | None:
    """The one template that the option and the files' names agree on."""
    for path in masks:
        space = space_of(path)
        if space and declared and space != declared:
            cause = f"this mask is in {space} space, and not in {declared}"
            raise InputError(cause, "Register every mask to one template", path)
        declared = declared or space
    return declared


def mask_table(masks: Sequence[Path], people: Participants) -> pd.DataFrame:
    """A row for each mask, with its path in `_mask` and its covariates; a person's are in order of time."""
    found: dict[str, dict[str | None, Path]] = {}
    subjects = set(people.subjects)
    for path in masks:
        subject, session = _owner(path, subjects, people.path), re.search(r"(?:^|_)ses-([^_.]+)", path.name)
        if (other := found.setdefault(subject, {}).setdefault(session and session[1], path)) != path:
            cause = f"it belongs to the same person and session as {other}"
            raise InputError(cause, "Give one mask a session, with ses-<label> in its name", path)
    people.match((subject, session) for subject, visits in found.items() for session in visits)
    return pd.DataFrame(
        {
            "participant_id": f"sub-{subject}",
            "session_id": session and f"ses-{session}",
            **people.covariates(subject, session),
            "_mask": visits[session],
        }
        for subject, visits in sorted(found.items())
        for session in people.visit_order(subject, visits)
    )


def _owner(path: Path, subjects: set[str], table: Path) -> str:
    """The id after `sub-`; else the longest that the name begins with; else the folder's name."""
    named = re.search(r"(?:^|_)sub-([^_.]+)", path.name)
    beginnings = [path.name[: end.start()] for end in re.finditer(r"[_.\- ]", path.name)]
    candidates = (
        [named[1]] if named else [*beginnings[::-1], path.absolute().parent.name.removeprefix("sub-")]
    )
    for candidate in candidates:
        if candidate in subjects:
            return candidate
    raise InputError(
        f"no participant_id in {table} matches this mask",
        "Add its row, or begin the file's name with the id",
        path,
    )

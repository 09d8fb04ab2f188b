"""Images that look like scans which we would use, but whose names BIDS does not allow."""

import re
from collections.abc import Iterator
from pathlib import Path

from smallvessel.pipelines.dataset.inheritance import listing
from smallvessel.pipelines.dataset.inventory import plain_name
from smallvessel.workflows.common.inputs import GRADIENT_ECHO_SUFFIXES

_IMAGE = re.compile(r"[^.].*\.(nii|nii\.gz|nii\.bz2|img|mgz|mif|nrrd)", re.IGNORECASE)
_BIDS_NAME = re.compile(r"sub-[^_]+(_[a-z]+-[^_]+)*_(?P<suffix>[a-zA-Z0-9]+)\.nii(\.gz)?")
# For each kind: its folder, the words that betray it, and its proper suffixes.
_KINDS = {
    "flair": ("anat", "flair", ("FLAIR",)),
    "t1w": ("anat", "t1w|mprage", ("T1w",)),
    "dwi": ("dwi", "dwi|dti", ("dwi",)),
    "fmap": ("fmap", "epi|phase|magnitude|fieldmap", ("epi", *GRADIENT_ECHO_SUFFIXES)),
}


def _misnamed(session_dir: Path, kind: str) -> Iterator[str]:
    """Such as sub-01_flair.nii, sub-01_FLAIRa.nii.gz or sub-01_dwi_e2.nii.gz."""
    folder, words, suffixes = _KINDS[kind]
    for name in sorted(listing(session_dir / folder)):
        proper = _BIDS_NAME.fullmatch(plain_name(name))
        if proper and proper["suffix"] in suffixes:
            continue
        # In a proper name of another kind, such as sub-01_mod-FLAIR_defacemask, the word is only a label.
        if _IMAGE.fullmatch(name) and re.search(words, proper["suffix"] if proper else name, re.IGNORECASE):
            yield name


def naming_notes(bids_dir: Path, session_name: str, kinds: list[str]) -> list[str]:
    session_dir = bids_dir.joinpath(*session_name.split("_"))
    return [
        f"{name} is not named {session_name}[_...]_{_pattern(kind)}.nii[.gz], so it was not used."
        for kind in kinds
        for name in _misnamed(session_dir, kind)
    ]


def _pattern(kind: str) -> str:
    suffixes = _KINDS[kind][2]
    return suffixes[0] if len(suffixes) == 1 else f"{{{','.join(suffixes)}}}"

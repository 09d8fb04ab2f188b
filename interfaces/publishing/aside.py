"""Moving out of the way, rather than deleting, what holds the user's work."""

import logging
import time
from pathlib import Path

SET_ASIDE = "set-aside"
_USABLE_MASK = "_label-WMH_mask.nii.gz"


def set_aside(path: Path, output_dir: Path) -> Path:
    """Move a file or folder of the output to the same place under a dated folder, which is returned."""
    inside, when = path.relative_to(output_dir), time.strftime("%Y%m%d-%H%M%S")
    top, copies = output_dir / SET_ASIDE / when, 1
    while (top / inside).exists():
        copies += 1
        top = top.with_name(f"{when}-{copies}")
    (top / inside).parent.mkdir(parents=True, exist_ok=True)
    path.rename(top / inside)
    return top


def keep_edit(path: Path, output_dir: Path) -> None:
    """Set aside a published file that is no longer as it was written, and say how to use it."""
    top = set_aside(path, output_dir)
    advice = "Of edited results, only the WMH mask on the FLAIR's grid can be used, with --derivatives."
    if path.name.endswith(_USABLE_MASK) and "_space-" not in path.name:
        advice = f"To use it, run again with: --derivatives {top}"
    kept = top / path.relative_to(output_dir)
    logging.getLogger("smallvessel").warning(
        "%s was edited or damaged, and is kept as %s. %s", path.name, kept, advice
    )

"""Finding a session's masks of infarcts and other lesions, which are kept out of its markers."""

import fnmatch
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

from smallvessel.algorithms.errors import InputError
from smallvessel.interfaces.io.tables import require_file
from smallvessel.pipelines.dataset.inheritance import listing
from smallvessel.pipelines.run_settings import RunSettings
from smallvessel.pipelines.state.output import link_name
from smallvessel.workflows.common.inputs import CARRIED_ENTITIES, Scan, Session

LESION_MASKS = "anat/*_label-lesion_*"
_ENDINGS = tuple(f"_{suffix}.nii{packed}" for suffix in ("roi", "mask") for packed in ("", ".gz"))


def lesion_masks(
    session: Session, run: RunSettings, find_wmh_mask: Callable[[], Scan | None], notes: list[str]
) -> tuple[Scan, ...]:
    """Those of the dataset and of --derivatives, and the user's WMH mask if it has a label 2.

    A mask that names another scan, or a template, is passed over only where a better one exists. Alone, it is
    tried and refused by its grid: to drop it would count the infarct as WMH.
    """

    def masks_in(*roots: Path) -> list[Scan]:
        return [mask for root in roots for mask in _masks_in(root, session, run, notes)]

    found = masks_in(run.bids_dir) + (masks_in(*run.derivatives) or masks_in(*run.remembered))
    masks = [mask for mask in found if _names_a_chosen_scan(mask, session)] or found
    notes += [
        f"{mask.path.name} is of another scan, and was not used." for mask in found if mask not in masks
    ]
    with suppress(InputError):  # the WMH pipeline refuses such a mask
        if labels := find_wmh_mask():
            from smallvessel.interfaces.io.lesion_masks import holds_other_lesions

            masks += [labels] * holds_other_lesions(labels.path)
    return tuple(masks)


def _masks_in(root: Path, session: Session, run: RunSettings, notes: list[str]) -> Iterator[Scan]:
    """A borrowed T1w brings the masks of its own visit."""
    visit = session.t1w.entities.get("ses") if session.t1w else session.session
    name = Session(session.subject, visit).name
    folder = root.joinpath(*name.split("_"), "anat")
    for file in sorted(fnmatch.filter(listing(folder), "[!.]*[Ll]esion*.nii*")):
        if file.startswith(f"{name}_") and "_label-lesion_" in file and file.endswith(_ENDINGS):
            path, dataset = (
                require_file(folder / file),
                "raw" if root == run.bids_dir else link_name(run, root),
            )
            yield Scan(path, f"bids:{dataset}:{path.relative_to(root).as_posix()}")
        else:
            notes.append(
                f"{file} is not named {name}[_...]_label-lesion_roi.nii[.gz], so it excludes nothing."
            )


def _names_a_chosen_scan(mask: Scan, session: Session) -> bool:
    return not mask.entities.get("space", "").startswith("MNI") and any(
        all(mask.entities.get(key) in (None, scan.entities.get(key)) for key in CARRIED_ENTITIES)
        for scan in (session.flair, session.t1w)
        if scan
    )

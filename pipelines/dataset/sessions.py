"""From a subject's image files to the sessions that are run."""

import fnmatch
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path

from smallvessel.algorithms.errors import InputError, MissingInputError
from smallvessel.interfaces.io.tables import require_file
from smallvessel.pipelines.dataset.images import SubjectFiles
from smallvessel.pipelines.dataset.inheritance import gradient_files, listing, read_sidecars
from smallvessel.pipelines.run_settings import RunSettings
from smallvessel.pipelines.state.output import link_name
from smallvessel.workflows.common.inputs import CARRIED_ENTITIES, Scan, Session
from smallvessel.workflows.registry import kinds_needed

_PREPROCESSED = "dwi/*_desc-preproc_dwi.nii*"
_MASKS = "anat/*_label-WMH_*"
_SCANS = {
    "t1w": ("T1w", "anat/*_T1w.nii[.gz]"),
    "flair": ("FLAIR", "anat/*_FLAIR.nii[.gz]"),
    "dwi": ("diffusion", "dwi/*_dwi.nii[.gz]"),
}


def check_derivatives(run: RunSettings) -> None:
    """A folder that holds nothing of use was given by mistake, and every scan would be processed afresh."""
    for root in run.derivatives:
        if not _holds(root, _MASKS) and not _holds(root, _PREPROCESSED):
            remedy = "Name them sub-X[/ses-Y]/anat/*_label-WMH_mask.nii.gz or dwi/*_desc-preproc_dwi.nii.gz"
            raise MissingInputError("--derivatives holds no WMH masks or preprocessed DWI", remedy, root)


def runnable_labels(files: SubjectFiles, run: RunSettings, pipelines: Sequence[str]) -> list[str | None]:
    """The selected sessions that hold a scan for one of `pipelines`. A subject with none is refused."""
    _check_label("sub", files.subject, run.bids_dir / f"sub-{files.subject}")
    selected = [label for label in files.sessions if not run.sessions or label in run.sessions]
    if run.sessions and not selected:
        return []
    needed = {kind: _SCANS[kind] for kind in kinds_needed(pipelines)}
    labels = [label for label in selected if any(files.sessions[label].get(kind) for kind in needed)]
    if not labels:
        kinds = " or ".join(name for name, _ in needed.values())
        cause = f"it has no {kinds} scan" + " that passes the filters" * bool(run.filter_file)
        names = " or ".join(file for _, file in needed.values())
        remedy = f"Add {names}, or leave it out with --participant-label"
        raise MissingInputError(cause, remedy, run.bids_dir / f"sub-{files.subject}")
    return sorted(labels, key=lambda label: label or "")


def build_session(
    files: SubjectFiles, label: str | None, run: RunSettings, pipelines: Sequence[str]
) -> Session:
    """Choose among a session's scans, and read what they inherit."""
    own = files.sessions[label]
    _check_names(own, Session(files.subject, label), run)
    notes: list[str] = []
    flair = _best(own.get("flair", []), run, notes)
    t1w = _best(own.get("t1w", []), run, notes)
    if not t1w and not flair:
        # Lesions and atrophy change between visits, so only diffusion borrows another's T1w.
        others = sorted(files.sessions.items(), key=lambda item: item[0] or "")
        if t1w := _best(next((found["t1w"] for _, found in others if found.get("t1w")), []), run, notes):
            notes.append(f"This session has no T1w, so {t1w.path.name} stands in for it.")
    session = Session(files.subject, label, t1w, flair)
    if flair and "wmh" in pipelines:
        session = replace(session, wmh_mask=_users_mask(session, flair, run))
        if not session.wmh_mask and any(_holds(root, _MASKS) for root in run.derivatives):
            notes.append(f"--derivatives has no WMH mask for {flair.path.name}, so it was segmented here.")
    elif "wmh" in pipelines and not run.filter_file:
        anat = run.bids_dir.joinpath(*session.name.split("_"), "anat")
        for name in fnmatch.filter(listing(anat), "[!.]*[Ff][Ll][Aa][Ii][Rr]*.[Nn][Ii][Ii]*")[:1]:
            notes.append(
                f"{name} is not named {session.name}[_...]_FLAIR.nii[.gz], so WMH were not measured."
            )
    if "dwi" in kinds_needed(pipelines) and own.get("dwi"):
        session = replace(
            session,
            dwi=tuple(_scan(path, run.bids_dir, "raw") for path in sorted(own["dwi"])),
            fieldmaps=tuple(_scan(path, run.bids_dir, "raw") for path in sorted(own.get("fmap", []))),
            preprocessed_dwi=tuple(_derived(session, run, "dwi", ["desc-preproc_dwi"])),
        )
        if not session.preprocessed_dwi and any(_holds(root, _PREPROCESSED) for root in run.derivatives):
            notes.append("--derivatives has no preprocessed DWI for this session, so its raw DWI was used.")
    return replace(session, notes=tuple(notes))


def _check_label(entity: str, label: str, folder: Path) -> None:
    if not re.fullmatch(r"[0-9a-zA-Z+]+", label):
        cause = f"{label!r} is not a BIDS label, which has only letters and digits"
        raise InputError(cause, f"Rename this {entity}- folder and its files", folder)


def _check_names(images: dict[str, list[Path]], session: Session, run: RunSettings) -> None:
    """A scan in the wrong folder would give one person another's numbers."""
    if session.session is not None:
        _check_label("ses", session.session, run.bids_dir / f"sub-{session.subject}/ses-{session.session}")
    for path in (path for paths in images.values() for path in paths):
        entities = Scan(path, "").entities
        if (entities.get("sub"), entities.get("ses")) != (session.subject, session.session):
            raise InputError(f"it lies in the folder of {session.name}", "Rename or move it", path)
    for kind in ("dwi", "fmap"):
        _check_single(images.get(kind, []))


def _check_single(paths: Sequence[Path]) -> None:
    """Runs are joined, and one that is there twice would count twice."""
    for path in paths:
        if path.with_name(f"{path.name}.gz") in paths:
            raise InputError("it is there both as .nii and as .nii.gz", "Remove one", path)


def _best(paths: Sequence[Path], run: RunSettings, notes: list[str]) -> Scan | None:
    """The scan with the thinnest slices; among equals the last run, since a repeat mends a bad scan."""
    if not paths:
        return None
    best = paths[0]
    if len(paths) > 1:
        import numpy as np

        from smallvessel.interfaces.io.images import open_image, world_affine

        def rank(path: Path) -> tuple[bool, float, str, str]:
            entities = Scan(path, "").entities
            side = np.linalg.norm(world_affine(open_image(path))[:3, :3], axis=0).max()
            return "ce" not in entities, -round(side, 1), entities.get("run", "").zfill(9), path.name

        best = max(paths, key=rank)
        others = ", ".join(sorted(path.name for path in paths if path != best))
        notes.append(f"{best.name} was used, and not {others}. --bids-filter-file chooses another.")
    return _scan(best, run.bids_dir, "raw", sidecars=False)


def _users_mask(session: Session, flair: Scan, run: RunSettings) -> Scan | None:
    """This FLAIR's mask in --derivatives. Other scans' masks and template-space copies are passed over."""
    masks = [
        mask
        for mask in _derived(session, run, "anat", ["label-WMH_*mask", "label-WMH_*dseg"])
        if all(mask.entities.get(key) in (None, flair.entities.get(key)) for key in CARRIED_ENTITIES)
    ]
    if len(masks) > 1:
        cause = f"{len(masks)} WMH masks fit {flair.path.name}: {', '.join(m.path.name for m in masks)}"
        raise InputError(cause, "Keep one of them in --derivatives", masks[0].path.parent)
    return masks[0] if masks else None


def _holds(root: Path, pattern: str) -> bool:
    return _holds_since(root, pattern, root.stat().st_mtime_ns)


@cache
def _holds_since(root: Path, pattern: str, _changed: int) -> bool:
    return any(any(root.glob(f"{folder}/{pattern}")) for folder in ("sub-*", "sub-*/ses-*"))


def _derived(session: Session, run: RunSettings, datatype: str, endings: Sequence[str]) -> list[Scan]:
    """From --derivatives or, where they have none, from the folders that the session remembers."""
    scans: list[Scan] = []
    for root in dict.fromkeys((*run.derivatives, *run.remembered)):
        if root not in run.derivatives and scans:
            break
        folder = root.joinpath(*session.name.split("_"), datatype)
        paths = {path for ending in endings for path in folder.glob(f"{session.name}_*{ending}.nii*")}
        _check_single(list(paths))
        for path in sorted(paths):
            if "_space-MNI" not in path.name and path.name.endswith((".nii", ".nii.gz")):
                scans.append(_scan(path, root, link_name(run, root), sidecars=datatype == "dwi"))
    return scans


def _scan(path: Path, root: Path, dataset: str, sidecars: bool = True) -> Scan:
    scan = Scan(require_file(path), f"bids:{dataset}:{path.relative_to(root).as_posix()}")
    if not sidecars:
        return scan
    metadata, (bval, bvec) = read_sidecars(path, root), gradient_files(path, root)
    return replace(
        scan, metadata=metadata, bval=bval and require_file(bval), bvec=bvec and require_file(bvec)
    )

"""From a subject's image files to the sessions that are run."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path

from smallvessel.algorithms.errors import InputError, MissingInputError
from smallvessel.interfaces.io.entities import entities_of
from smallvessel.interfaces.io.tables import require_file
from smallvessel.pipelines.dataset import diffusion
from smallvessel.pipelines.dataset.choice import best_scan
from smallvessel.pipelines.dataset.images import SubjectFiles
from smallvessel.pipelines.dataset.lesions import LESION_MASKS, lesion_masks
from smallvessel.pipelines.dataset.misnamed import naming_notes
from smallvessel.pipelines.run_settings import RunSettings
from smallvessel.pipelines.state.output import LOG, link_name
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
        if not any(_holds(root, pattern) for pattern in (_MASKS, LESION_MASKS, _PREPROCESSED)):
            remedy = (
                "Name them sub-X[/ses-Y]/anat/*_label-WMH_mask.nii.gz, anat/*_label-lesion_mask.nii.gz "
                "or dwi/*_desc-preproc_dwi.nii.gz"
            )
            raise MissingInputError("--derivatives holds no WMH masks or preprocessed DWI", remedy, root)


def runnable_labels(files: SubjectFiles, run: RunSettings, pipelines: Sequence[str]) -> list[str | None]:
    """The selected sessions that hold a scan for one of `pipelines`. A subject with none is refused."""
    _check_label("sub", files.subject, run.bids_dir / f"sub-{files.subject}")
    selected = [label for label in files.sessions if not run.sessions or label in run.sessions]
    if run.sessions and not selected:
        return []
    needed = {kind: _SCANS[kind] for kind in kinds_needed(pipelines)}
    enough = [*needed, "t1w"] if "flair" in needed else needed  # a T1w alone gets its anatomy
    labels = [label for label in selected if any(files.sessions[label].get(kind) for kind in enough)]
    unread = _misnamed_elsewhere(files.subject, labels, list(needed), run)
    if not labels:
        kinds = " or ".join(name for name, _ in needed.values())
        cause = f"it has no {kinds} scan" + " that passes the filters" * bool(run.filter_file)
        cause += "".join(f". {note.rstrip('.')}" for note in unread[:1])
        names = " or ".join(file for _, file in needed.values())
        remedy = f"Add {names}, or leave it out with --participant-label"
        raise MissingInputError(cause, remedy, run.bids_dir / f"sub-{files.subject}")
    for note in unread:
        LOG.warning("%s", note)
    return sorted(labels, key=lambda label: label or "")


def _misnamed_elsewhere(
    subject: str, labels: list[str | None], kinds: list[str], run: RunSettings
) -> list[str]:
    """Of the visits that are not run, and so have no report to say it in."""
    top = run.bids_dir / f"sub-{subject}"
    visits = [name[4:] for name in sorted(os.listdir(top)) if name.startswith("ses-")] if top.is_dir() else []
    others = [at for at in (None, *visits) if at not in labels and (not run.sessions or at in run.sessions)]
    return [note for at in others for note in naming_notes(run.bids_dir, Session(subject, at).name, kinds)]


def build_session(
    files: SubjectFiles, label: str | None, run: RunSettings, pipelines: Sequence[str], fieldmaps: bool = True
) -> Session:
    """Choose among a session's scans, and read what they inherit. Only what will be read must be fetched."""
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
    kinds = ["flair", "t1w"]
    if "dwi" in kinds_needed(pipelines):
        kinds += ["dwi", "fmap"] if fieldmaps else ["dwi"]
        session = _with_diffusion(session, own.get("dwi", []), own.get("fmap", []) * fieldmaps, run, notes)
        if own.get("dwi") and not session.has_any(kinds_needed(pipelines)):
            remedy = "Convert the diffusion series itself, with its .bval and .bvec"
            raise MissingInputError(
                f"there is no diffusion series. {notes[-1]}", remedy, own["dwi"][0].parent
            )
    if not flair and not session.dwi:
        notes.append("This session has no FLAIR, so it has volumes from its T1w and no WMH.")
    masks = lesion_masks(session, run, lambda: flair and _users_mask(session, flair, run), notes)
    notes += naming_notes(run.bids_dir, session.name, kinds)
    return replace(session, lesion_masks=masks, notes=tuple(notes))


def _with_diffusion(
    session: Session, paths: list[Path], fieldmaps: list[Path], run: RunSettings, notes: list[str]
) -> Session:
    if not paths:
        return session
    roots = _derived(session, run, "dwi", ["desc-preproc_dwi"])
    if chosen := diffusion.standing_for(list(roots), paths, run.bids_dir):
        scans = [
            diffusion.preprocessed_scan(at, roots[at], link_name(run, roots[at]), notes) for at in chosen
        ]
        raw = [Scan(path, diffusion.uri_of(path, run.bids_dir, "raw")) for path in sorted(paths)]
        return replace(session, dwi=tuple(raw), preprocessed_dwi=tuple(scans))
    _check_single(paths)
    if not (series := diffusion.raw_series(paths, run.bids_dir, notes)):
        return session
    if roots or any(_holds(root, _PREPROCESSED) for root in run.derivatives):
        which = "of just the runs that pass the filters" if roots else "for this session"
        notes.append(f"--derivatives has no preprocessed DWI {which}, so its raw DWI was used.")
    _check_single(fieldmaps)
    return replace(
        session,
        dwi=tuple(map(diffusion.fetched, series)),
        fieldmaps=tuple(diffusion.fieldmaps_for(series, fieldmaps, run.bids_dir, notes)),
    )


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


def _check_single(paths: Sequence[Path]) -> None:
    """Runs are joined, and one that is there twice would count twice."""
    for path in paths:
        if path.with_name(f"{path.name}.gz") in paths:
            raise InputError("it is there both as .nii and as .nii.gz", "Remove one", path)


def _best(paths: Sequence[Path], run: RunSettings, notes: list[str]) -> Scan | None:
    return _scan(best_scan(paths, notes), run.bids_dir, "raw") if paths else None


def _users_mask(session: Session, flair: Scan, run: RunSettings) -> Scan | None:
    """This FLAIR's mask in --derivatives. Other scans' masks and template-space copies are passed over."""
    roots = _derived(session, run, "anat", ["label-WMH_*mask", "label-WMH_*dseg"])
    masks = [
        path
        for path in roots
        if all(entities_of(path.name).get(key) in (None, flair.entities.get(key)) for key in CARRIED_ENTITIES)
    ]
    if len(masks) > 1:
        cause = f"{len(masks)} WMH masks fit {flair.path.name}: {', '.join(mask.name for mask in masks)}"
        raise InputError(cause, "Keep one of them in --derivatives", masks[0].parent)
    return next((_scan(mask, roots[mask], link_name(run, roots[mask])) for mask in masks), None)


def _holds(root: Path, pattern: str) -> bool:
    return _holds_since(root, pattern, root.stat().st_mtime_ns)


@cache
def _holds_since(root: Path, pattern: str, _changed: int) -> bool:
    return any(any(root.glob(f"{folder}/{pattern}")) for folder in ("sub-*", "sub-*/ses-*"))


def _derived(session: Session, run: RunSettings, datatype: str, endings: Sequence[str]) -> dict[Path, Path]:
    """Files with their dataset's top: from --derivatives, or else the folders that the session remembers."""
    roots: dict[Path, Path] = {}
    for root in dict.fromkeys((*run.derivatives, *run.remembered)):
        if root not in run.derivatives and roots:
            break
        folder = root.joinpath(*session.name.split("_"), datatype)
        paths = {path for ending in endings for path in folder.glob(f"{session.name}_*{ending}.nii*")}
        _check_single(list(paths))
        for path in sorted(paths):
            if "_space-MNI" not in path.name and path.name.endswith((".nii", ".nii.gz")):
                roots[path] = root
    return roots


def _scan(path: Path, root: Path, dataset: str) -> Scan:
    return Scan(require_file(path), diffusion.uri_of(path, root, dataset))

"""The controls' preprocessed scans: those that are published, and the participant run that makes the rest."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from importlib import import_module
from typing import Any

from smallvessel.algorithms.errors import UsageError
from smallvessel.algorithms.harmonization.model import Model
from smallvessel.interfaces.base import Step
from smallvessel.interfaces.harmonization.training import Control
from smallvessel.interfaces.io.tables import read_json
from smallvessel.interfaces.publishing.records import SessionFolder
from smallvessel.pipelines.harmonize.controls import Candidate
from smallvessel.pipelines.harmonize.sites import as_flags, listed, preprocessing_of, preprocessing_options
from smallvessel.pipelines.participant import level as participant
from smallvessel.pipelines.request import HarmonizeRequest, ParticipantRequest
from smallvessel.pipelines.run_settings import RunSettings
from smallvessel.pipelines.state.why_stale import Wanted, why_stale
from smallvessel.workflows.common.inputs import Session

_PART, _RAW = "dwi", "bids:raw:"
_FILES = (
    "desc-preproc_dwi.nii.gz",
    "desc-preproc_dwi.bval",
    "desc-preproc_dwi.bvec",
    "desc-brain_mask.nii.gz",
)


def published(person: Candidate, request: HarmonizeRequest) -> tuple[Control, dict[str, Any]] | None:
    """A control's files and their `Parameters`; None if missing, outdated or not as this run asks."""
    session, run = person.session, request.run
    folder = SessionFolder(run.output_dir, session.subject, session.session)
    parts = folder.parts()
    part = parts.get(_PART)
    if part is None or why_stale(folder, part, Wanted(run.bids_dir, run.derivatives, revisions=_revisions())):
        return None
    dwi, bval, bvec, mask, sidecar = (
        folder.file(next(name for name in part.files if name.endswith(ending)))
        for ending in (*_FILES, "desc-preproc_dwi.json")
    )
    described, asked = read_json(sidecar), preprocessing_of(session, request.settings)
    sources = {uri for uri in described["Sources"] if "/dwi/" in uri}
    found = described["Parameters"] | {"derivatives": not all(uri.startswith(_RAW) for uri in sources)}
    # Options that were not given here defer to the participant run, which may have been days ago.
    if (
        (found["sloppy"] and not run.sloppy)
        or request.voxel_mm not in (None, found["voxel_mm"])
        or not set(preprocessing_options(asked)) <= set(preprocessing_options(found))
    ):
        return None
    selected = {scan.uri for scan in session.preprocessed_dwi or session.dwi}
    if sources != selected and _selects_scans(run, sources):
        return None
    flags = {flag for name in (_PART, "tensor") if name in parts for flag in parts[name].findings.flags}
    doubts = tuple(sorted(flags - {"sloppy"}))
    if session.lesion_masks and "tensor" not in parts:  # that part brings them to the DWI
        return None
    excluded = folder.find("dwi/desc-excluded_mask.nii.gz")
    return Control(session.name, dwi, bval, bvec, mask, person.age, person.female, doubts, excluded), found


@cache
def _revisions() -> dict[str, int]:
    """The installed ones: a model must not learn from scans that its next run would preprocess otherwise."""
    import_module("smallvessel.workflows.branches")
    steps: list[type[Step]] = [Step]
    for step in steps:
        steps += step.__subclasses__()
    return {step.__name__: step.revision for step in steps}


def _selects_scans(run: RunSettings, sources: set[str]) -> bool:
    """Whether this run's choice of scans overrides the one that the published result was made from."""
    gone = any(
        uri.startswith(_RAW) and not (run.bids_dir / uri.removeprefix(_RAW)).exists() for uri in sources
    )
    return gone or bool(run.filter_file or run.derivatives)


def common_preprocessing(
    parameters: Mapping[str, Mapping[str, Mapping[str, Any]]], earlier: Model | None
) -> tuple[float, dict[str, tuple[str, ...]]]:
    """The one voxel size, and each site's options, from the `Parameters` of each site's sessions."""
    remedy = "Give this level the diffusion options of the participant run, or run that again on all of them"
    sizes: dict[float, list[str]] = {earlier.template.voxel_mm: ["the model"]} if earlier else {}
    options = {}
    for site, sessions in parameters.items():
        kinds: dict[tuple[str, ...], list[str]] = {}
        for name, found in sessions.items():
            sizes.setdefault(found["voxel_mm"], []).append(name)
            kinds.setdefault(preprocessing_options(found), []).append(name)
        if len(kinds) > 1:
            groups = "; ".join(f"{listed(names)} {as_flags(kind)}" for kind, names in kinds.items())
            raise UsageError(f"the controls of site {site} would be preprocessed unalike: {groups}", remedy)
        options[site] = next(iter(kinds))
    if len(sizes) > 1:
        groups = "; ".join(f"{size:g} mm for {listed(names)}" for size, names in sizes.items())
        raise UsageError(f"the scans would not have one --dwi-resolution: {groups}", remedy)
    return next(iter(sizes)), options


def preprocess(sessions: Sequence[Session], request: HarmonizeRequest) -> None:
    """Run the participant level's diffusion pipeline on these people. Those that fail stay unpublished."""
    labels = {session.session for session in sessions}
    visits = () if None in labels else tuple(sorted(filter(None, labels)))
    subjects = tuple(dict.fromkeys(session.subject for session in sessions))
    run = replace(request.run, subjects=subjects, sessions=visits)
    own = ParticipantRequest(run, replace(request.settings, pipelines=("diffusion",)))
    participant.run(participant.plan(own))

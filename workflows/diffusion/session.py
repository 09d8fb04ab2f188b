"""A session's whole diffusion branch, and the check that comes before it."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from nipype import Workflow

from smallvessel.algorithms.diffusion.settings import DiffusionSettings
from smallvessel.interfaces.io.dwi_runs import DwiRun, check_runs, memory_needed_gb
from smallvessel.interfaces.io.fieldmaps import Fieldmap
from smallvessel.interfaces.io.images import open_image
from smallvessel.workflows.common.fieldmaps import Acquisition, is_epi, meant_for
from smallvessel.workflows.common.inputs import ACQUISITION_KEYS, FIELDMAP_KEYS, Destination, Scan, Session
from smallvessel.workflows.common.publishing import fields_node
from smallvessel.workflows.diffusion.connectome import SESSION_FIELDS, TENSOR_FIELDS, init_connectome_wf
from smallvessel.workflows.diffusion.preprocessing import SCAN_FIELDS, SPACE_FIELDS, init_preprocessing_wf
from smallvessel.workflows.diffusion.tensor import LESION_FIELDS, init_tensor_wf

MEASURES_FIELDS = (*SCAN_FIELDS, *SPACE_FIELDS, *LESION_FIELDS)
_FROM_ANATOMY = {
    "t1w": "t1w",
    "flair": "flair",
    "brain_mask": "anatomy_mask",
    "lesion_mask": "lesion_mask",
    "to_template": "anatomy_to_template",
    "from_template": "anatomy_from_template",
}


def session_runs(session: Session) -> tuple[list[DwiRun], list[DwiRun]]:
    """The DWI runs and the fieldmap EPIs to start from. Preprocessed scans stand in for raw ones."""
    if session.preprocessed_dwi:
        return [_run(scan, raw=False) for scan in session.preprocessed_dwi], []
    epis = [one[0] for one in _fieldmaps(session) if is_epi(one)]
    return [_run(scan) for scan in session.dwi], [_run(scan) for scan in epis]


def _fieldmaps(session: Session) -> list[Acquisition]:
    return [] if session.preprocessed_dwi else meant_for(session.dwi, session.fieldmaps)


def _gradient_echo(session: Session) -> list[Fieldmap]:
    return [
        Fieldmap({s.suffix: str(s.path) for s in one}, {s.suffix: _steering(s, FIELDMAP_KEYS) for s in one})
        for one in _fieldmaps(session)
        if not is_epi(one)
    ]


def _steering(scan: Scan, keys: Sequence[str]) -> dict[str, Any]:
    return {key: scan.metadata[key] for key in keys if key in scan.metadata}


def _run(scan: Scan, raw: bool = True) -> DwiRun:
    bval, bvec = (str(path) if path else None for path in (scan.bval, scan.bvec))
    return DwiRun(
        str(scan.path), bval, bvec, _steering(scan, ACQUISITION_KEYS), not raw, scan.bvec_along_image
    )


def dwi_destination(session: Session, output_dir: Path) -> Destination:
    also = [session.t1w or session.flair, *(scan for one in _fieldmaps(session) for scan in one)]
    return Destination.of(output_dir, session, session.preprocessed_dwi or session.dwi, also)


def check_session(session: Session, pipelines: Sequence[str]) -> None:
    """Raise `InputError` if the headers and gradient files show that the session cannot be processed."""
    check_runs(*session_runs(session), connectome="connectome" in pipelines)
    for path in (path for fieldmap in _gradient_echo(session) for path in fieldmap.images.values()):
        open_image(path, series=True)


def init_diffusion_wf(
    session: Session,
    output_dir: Path,
    settings: DiffusionSettings,
    *,
    pipelines: Sequence[str],
    threads: int = 1,
) -> Workflow:
    """Preprocessing and measures. No step draws random numbers, so there is no seed.

    `inputnode`, all optional: the anatomy's t1w, flair, brain_mask, lesion_mask, to_template and
    from_template; and LESION_FIELDS, on its grid.
    `outputnode`: MEASURES_FIELDS, which is all that `init_measures_wf` takes.
    """
    workflow = Workflow("diffusion")
    inputnode = fields_node("inputnode", *_FROM_ANATOMY, *LESION_FIELDS)
    outputnode = fields_node("outputnode", *MEASURES_FIELDS)
    steps = settings.preprocessing
    if session.preprocessed_dwi:
        skipped = ("denoise", "remove_gibbs", "correct_drift", "correct_motion", "correct_susceptibility")
        steps = replace(steps, **dict.fromkeys(skipped, False))  # type: ignore[arg-type]
    runs, fieldmaps = session_runs(session)
    memory_gb = memory_needed_gb(runs, steps.voxel_mm)
    destination = dwi_destination(session, output_dir)
    preprocessing = init_preprocessing_wf(
        runs,
        fieldmaps,
        destination,
        steps,
        gradient_echo=_gradient_echo(session),
        threads=threads,
        memory_gb=memory_gb,
    )
    measures = init_measures_wf(session, output_dir, settings, pipelines=pipelines, threads=threads)
    for ours, theirs in _FROM_ANATOMY.items():
        workflow.connect(inputnode, ours, preprocessing, f"inputnode.{theirs}")
    for field in MEASURES_FIELDS:
        source = (inputnode, field) if field in LESION_FIELDS else (preprocessing, f"outputnode.{field}")
        workflow.connect(*source, measures, f"inputnode.{field}")
        workflow.connect(*source, outputnode, field)
    return workflow


def init_measures_wf(
    session: Session,
    output_dir: Path,
    settings: DiffusionSettings,
    *,
    pipelines: Sequence[str],
    threads: int = 1,
    harmonized: bool = False,
) -> Workflow:
    """Tensor and skeleton and, if `pipelines` has it, the connectome. `inputnode`: MEASURES_FIELDS."""
    workflow = Workflow("measures")
    inputnode = fields_node("inputnode", *MEASURES_FIELDS)
    destination = dwi_destination(session, output_dir)
    memory_gb = memory_needed_gb(session_runs(session)[0], settings.preprocessing.voxel_mm)
    tensor = init_tensor_wf(
        destination, settings, harmonized=harmonized, threads=threads, memory_gb=memory_gb
    )
    for field in MEASURES_FIELDS:
        workflow.connect(inputnode, field, tensor, f"inputnode.{field}")
    if "connectome" in pipelines:
        connectome = init_connectome_wf(
            destination, settings, harmonized=harmonized, threads=threads, memory_gb=memory_gb
        )
        for field in SESSION_FIELDS:
            workflow.connect(inputnode, field, connectome, f"inputnode.{field}")
        for field in TENSOR_FIELDS:
            workflow.connect(tensor, f"outputnode.{field}", connectome, f"inputnode.{field}")
    return workflow

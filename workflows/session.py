"""One session's graph: its anatomy, and the branches that its scans allow."""

from pathlib import Path
from typing import Any

from nipype import Node, Workflow

from smallvessel.interfaces.io.diffusion_template import check_user_files
from smallvessel.interfaces.io.images import open_image
from smallvessel.interfaces.io.wmh_model import check_model
from smallvessel.interfaces.publishing.publish import Publish
from smallvessel.interfaces.publishing.records import SessionFolder
from smallvessel.interfaces.publishing.summary import Summarize
from smallvessel.workflows import wmh
from smallvessel.workflows.anatomy import init_anatomy_wf
from smallvessel.workflows.common.inputs import Session
from smallvessel.workflows.common.memory import scale_memory
from smallvessel.workflows.diffusion import session as diffusion
from smallvessel.workflows.harmonization import session as harmonization
from smallvessel.workflows.settings import ParticipantSettings

_ANATOMY_FOR_DIFFUSION = ("brain_mask", "to_template", "from_template")


def check_settings(settings: ParticipantSettings) -> None:
    """Refuse a model, atlas or skeleton that cannot be used."""
    if settings.wmh.model:
        check_model(settings.wmh.model)
    if "diffusion" in settings.pipelines:
        check_user_files(settings.diffusion)


def check_session(session: Session, settings: ParticipantSettings) -> None:
    """Refuse what headers and gradient files show cannot be processed."""
    for scan in filter(None, (session.flair, session.t1w, session.wmh_mask)):
        open_image(scan.path)
    if session.dwi:
        diffusion.check_session(session, settings.pipelines)


def init_session_wf(
    session: Session, output_dir: Path, settings: ParticipantSettings, *, site: Any = None, threads: int = 1
) -> Workflow:
    """`site` is the session's part of a RISH model, if it is to be harmonized too."""
    workflow = Workflow(graph_name("ses", session.session))
    present = [name for name in ("t1w", "flair") if getattr(session, name)]
    anatomy = lesions = None
    if present:
        anatomy = init_anatomy_wf(session, output_dir, settings.anatomy, seed=settings.seed, threads=threads)
    if session.flair and "wmh" in settings.pipelines:
        has_regions = settings.anatomy.brain_extraction == "cnn"
        lesions = wmh.init_wmh_wf(
            session, output_dir, settings.wmh, has_regions=has_regions, seed=settings.seed, threads=threads
        )
        absent = {"t1w"} - set(present) | (set() if has_regions else {"regions"})
        _link(workflow, anatomy, lesions, [name for name in wmh.INPUTS if name not in absent])
    for branch in filter(None, (anatomy, lesions)):
        scale_memory(branch, session)
    if session.dwi:
        shared: dict[str, Any] = {"pipelines": settings.pipelines, "threads": threads}
        dwi = diffusion.init_diffusion_wf(session, output_dir, settings.diffusion, **shared)
        workflow.add_nodes([dwi])
        if anatomy:
            _link(workflow, anatomy, dwi, [*present, *_ANATOMY_FOR_DIFFUSION])
        if lesions:
            _link(workflow, lesions, dwi, ["wmh_mask"])
        if site:
            harmonized = harmonization.init_harmonized_wf(
                session, output_dir, settings.diffusion, site, **shared
            )
            _link(workflow, dwi, harmonized, list(harmonization.INPUTS))
    _end_with_summary(workflow, SessionFolder(output_dir, session.subject, session.session))
    return workflow


def init_summary_wf(folder: SessionFolder) -> Workflow:
    """Only the tables and the report of a session whose parts are published."""
    workflow = Workflow(graph_name("ses", folder.session))
    _end_with_summary(workflow, folder)
    return workflow


def graph_name(entity: str, label: str | None) -> str:
    """Nipype takes no plus sign in a name, and BIDS no underscore in a label."""
    return f"{entity}-{label or ''}".replace("+", "_")


def publishers(workflow: Workflow) -> dict[str, Node]:
    """The publish nodes, by their dotted name within the workflow."""
    nodes = {name: workflow.get_node(name) for name in workflow.list_node_names()}
    return {name: node for name, node in nodes.items() if isinstance(node.interface, Publish)}


def _link(workflow: Workflow, source: Workflow, target: Workflow, fields: list[str]) -> None:
    workflow.connect([(source, target, [(f"outputnode.{name}", f"inputnode.{name}") for name in fields])])


def _end_with_summary(workflow: Workflow, folder: SessionFolder) -> None:
    ends = [name.split(".", 1) for name in publishers(workflow)]
    summary = Node(Summarize(folder=folder, part_count=len(ends)), "summary", overwrite=True, mem_gb=0.8)
    workflow.add_nodes([summary])
    anatomy = workflow.get_node("anatomy")
    for number, (branch, node) in enumerate(ends):
        workflow.connect(workflow.get_node(branch), f"{node}.record", summary, f"record_{number}")
        # If a structural scan turns out damaged, nothing of its session is published.
        if anatomy and branch != "anatomy":
            workflow.connect(anatomy, "publish_anatomy.record", workflow.get_node(branch), f"{node}.after")

"""One session's graph: a branch for each pipeline that its scans allow, and then its tables and report."""

from collections.abc import Collection, Iterable

from nipype import Node, Workflow

from smallvessel.interfaces.publishing.records import SessionFolder
from smallvessel.interfaces.publishing.summary import Summarize
from smallvessel.workflows.common.context import SessionContext
from smallvessel.workflows.common.publishing import end_with, publishers
from smallvessel.workflows.registry import harmonizable, running


def init_session_wf(context: SessionContext, without: Collection[str] = ()) -> Workflow:
    """A branch's `inputnode` gets the like-named fields of the `outputnode` of those that it builds on.

    `without` names pipelines that were refused, whose earlier results stay out of the tables.
    """
    session = context.session
    workflow = Workflow(graph_name("ses", session.session))
    branches: dict[str, Workflow] = {}
    for pipeline in running(context.settings.pipelines):
        if not pipeline.workflow or not session.has_any(pipeline.needs):
            continue
        sources = [branches[name] for name in (*pipeline.requires, *pipeline.uses) if name in branches]
        branches[pipeline.name] = _attach(workflow, pipeline.call("workflow", context), sources)
        if context.site and (harmonized := pipeline.call("harmonized_workflow", context)):
            _attach(workflow, harmonized, [branches[pipeline.name]])
    if anatomy := branches.get("anatomy"):
        _publish_after(workflow, anatomy)
    return _summarize(workflow, SessionFolder(context.output_dir, session.subject, session.session), without)


def init_summary_wf(folder: SessionFolder, without: Collection[str] = ()) -> Workflow:
    """Only the tables and the report of a session whose parts are published."""
    return _summarize(Workflow(graph_name("ses", folder.session)), folder, without)


def graph_name(entity: str, label: str | None) -> str:
    """Nipype takes no plus sign in a name, and BIDS no underscore in a label."""
    return f"{entity}-{label or ''}".replace("+", "_")


def _attach(workflow: Workflow, branch: Workflow, sources: Iterable[Workflow]) -> Workflow:
    """Where two sources have a field, the later one gives it."""
    workflow.add_nodes([branch])
    offered = {name: source for source in sources for name in _fields(source.get_node("outputnode"))}
    for name in _fields(branch.get_node("inputnode")):
        if name in offered:
            workflow.connect(offered[name], f"outputnode.{name}", branch, f"inputnode.{name}")
    return branch


def _fields(node: Node | None) -> list[str]:
    return list(node.inputs.get()) if node else []


def _publish_after(workflow: Workflow, anatomy: Workflow) -> None:
    """If a structural scan turns out damaged, nothing of its session is published."""
    for branch, node in (name.split(".", 1) for name in publishers(workflow)):
        if branch != anatomy.name:
            workflow.connect(anatomy, "publish_anatomy.record", workflow.get_node(branch), f"{node}.after")


def _summarize(workflow: Workflow, folder: SessionFolder, without: Collection[str]) -> Workflow:
    return end_with(workflow, Summarize, folder=folder, pipelines=harmonizable(), without=sorted(without))

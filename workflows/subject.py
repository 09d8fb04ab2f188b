"""A subject's graphs: its sessions side by side, and later the pipelines that compare them."""

from collections.abc import Iterable

from nipype import Workflow

from smallvessel.interfaces.publishing.summary import SummarizeVisits
from smallvessel.workflows.common.context import SessionContext, SubjectContext
from smallvessel.workflows.common.publishing import end_with
from smallvessel.workflows.registry import Pipeline
from smallvessel.workflows.session import graph_name, init_session_wf


def init_subject_wf(subject: str, parts: Iterable[SessionContext | Workflow]) -> Workflow:
    """`sub-<label>`, holding a graph `ses-<label>` for each context, and those that are built already.

    Each ends in the node `summary`, whose output `chapter` is its share of the subject's report.
    """
    workflow = Workflow(graph_name("sub", subject))
    workflow.add_nodes([part if isinstance(part, Workflow) else init_session_wf(part) for part in parts])
    return workflow


def init_visits_wf(pipeline: Pipeline, context: SubjectContext, report_only: bool = False) -> Workflow:
    """A pipeline that runs on a subject, from its visits' published files, ending in the node `summary`.

    Its nodes must be given those files by path, which is how a change in one of them is noticed.
    """
    workflow = Workflow(pipeline.name)
    if not report_only:
        workflow.add_nodes([pipeline.call("workflow", context)])
    visits = [visit.folder for visit in context.visits]
    return end_with(workflow, SummarizeVisits, pipeline=pipeline.name, visits=visits)

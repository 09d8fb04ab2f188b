"""Ending a branch: its files, sidecars and findings go out together as one part."""

from collections.abc import Mapping, Sequence
from typing import Any

from nipype import IdentityInterface, Node, Workflow

from smallvessel.interfaces.base import Step
from smallvessel.interfaces.io.files import plain
from smallvessel.interfaces.publishing.publish import Publish
from smallvessel.interfaces.publishing.records import Provenance, SessionFolder
from smallvessel.workflows.common.inputs import Destination
from smallvessel.workflows.registry import PIPELINES

SUMMARY = "summary"
Product = tuple[Node, str, Mapping[str, Any]]  # node, its output, and the sidecar's own keys


def fields_node(name: str, *fields: str) -> Node:
    """An `inputnode` or `outputnode`. Fields may stay unset."""
    return Node(IdentityInterface(list(fields), mandatory_inputs=False), name=name)


def publish(
    workflow: Workflow,
    destination: Destination,
    part: str,
    products: Mapping[str, Product],
    findings: Sequence[Node] = (),
    *,
    pipeline: str,
    parameters: Any = None,
    harmonized: bool = False,
    tag: str = "",
) -> Node:
    """Add the node that publishes `products`, and the `findings` output of each of those nodes.

    A product's key is its name after the source's entities, such as "anat/desc-brain_mask.nii.gz". An output
    that stays undefined is left out. Every sidecar gains `Sources`, and `parameters` (a settings dataclass).
    `part` is one lower-case word, unique in the session but for `harmonized`; `pipeline` is the one in
    the table that it belongs to. `tag` tells apart the nodes that publish one part for several visits.
    """
    common = {"Sources": list(destination.sources), "Parameters": plain(parameters or {})}
    sidecars = [
        (name.replace("/", f"/{destination.entities}", 1), {**sidecar, **common})
        for name, (_, _, sidecar) in products.items()
    ]
    part += "_harmonized" * harmonized
    across_visits = PIPELINES[pipeline].runs_on == "subject"
    interface = Publish(
        folder=SessionFolder(destination.output_dir, destination.subject, destination.session, across_visits),
        part=part,
        provenance=Provenance(pipeline, harmonized),
        sidecars=sidecars,
        finding_count=len(findings),
    )
    node = Node(interface, name=f"publish_{part}{tag}")
    for number, (source, output, _) in enumerate(products.values()):
        workflow.connect(source, output, node, f"file_{number}")
    for number, source in enumerate(findings):
        workflow.connect(source, "findings", node, f"findings_{number}")
    return node


def publishers(workflow: Workflow) -> dict[str, Node]:
    """The publish nodes, by their dotted name within the workflow."""
    nodes = {name: workflow.get_node(name) for name in workflow.list_node_names()}
    return {name: node for name, node in nodes.items() if isinstance(node.interface, Publish)}


def end_with(workflow: Workflow, step: type[Step], **inputs: Any) -> Workflow:
    """Add the node `summary`, which waits until every branch has published."""
    ends = [name.split(".", 1) for name in publishers(workflow)]
    summary = Node(step(part_count=len(ends), **inputs), SUMMARY, overwrite=True, mem_gb=0.8)
    workflow.add_nodes([summary])
    for number, (branch, node) in enumerate(ends):
        workflow.connect(workflow.get_node(branch), f"{node}.record", summary, f"record_{number}")
    return workflow

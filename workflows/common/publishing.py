"""Ending a branch: its files, sidecars and findings go out together as one part."""

from collections.abc import Mapping, Sequence
from typing import Any

from nipype import IdentityInterface, Node, Workflow

from smallvessel.interfaces.io.files import plain
from smallvessel.interfaces.publishing.publish import Publish
from smallvessel.interfaces.publishing.records import Provenance, SessionFolder
from smallvessel.workflows.common.inputs import Destination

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
) -> Node:
    """Add the node that publishes `products`, and the `findings` output of each of those nodes.

    A product's key is its name after the source's entities, such as "anat/desc-brain_mask.nii.gz". An output
    that stays undefined is left out. Every sidecar gains `Sources`, and `parameters` (a settings dataclass).
    `part` is one lower-case word, unique in the session but for `harmonized`; `pipeline` is the one of
    --pipelines that it belongs to.
    """
    common = {"Sources": list(destination.sources), "Parameters": plain(parameters or {})}
    sidecars = [
        (name.replace("/", f"/{destination.entities}", 1), {**sidecar, **common})
        for name, (_, _, sidecar) in products.items()
    ]
    part += "_harmonized" * harmonized
    interface = Publish(
        folder=SessionFolder(destination.output_dir, destination.subject, destination.session),
        part=part,
        provenance=Provenance(pipeline, harmonized),
        sidecars=sidecars,
        finding_count=len(findings),
    )
    node = Node(interface, name=f"publish_{part}")
    for number, (source, output, _) in enumerate(products.values()):
        workflow.connect(source, output, node, f"file_{number}")
    for number, source in enumerate(findings):
        workflow.connect(source, "findings", node, f"findings_{number}")
    return node

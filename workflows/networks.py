"""The nodes of the networks, which the anatomy and the WMH pipeline both use."""

from pathlib import Path

from nipype import Node, Workflow

from smallvessel.interfaces.wmh.network import FindInfarcts, SegmentRegions
from smallvessel.resources.model import shipped_model


def regions_for(model: Path | None, flair: Path, shared: Node | None, threads: int) -> Node:
    """The node with a model's regional map. `shared` has the default model's, if the anatomy made it."""
    if shared is not None and model in (None, shipped_model().resolve()):
        return shared
    return Node(SegmentRegions(model, flair=flair), "own_regions", mem_gb=1.3, n_procs=threads)


def find_infarcts(
    workflow: Workflow, model: Path | None, flair: Path, regions: Node | None, excluded: bool, threads: int
) -> Node:
    """The node with the candidates. Without `regions` it looks for none, and says so."""
    node = Node(FindInfarcts(model, flair=flair, excluded=excluded), "infarcts", mem_gb=0.8, n_procs=threads)
    if regions is not None:
        workflow.connect(regions, "regions", node, "regions")
    return node

"""From the published results of a person's visits to what changed between them."""

from collections.abc import Mapping, Sequence
from typing import Any

from nipype import Merge, Node, Workflow

from smallvessel.algorithms.change.settings import PROTOCOL_KEYS, SCANNER_KEYS
from smallvessel.interfaces.change.lesions import CHANGE_NAMES, CompareFlairs
from smallvessel.interfaces.change.pairs import compared
from smallvessel.interfaces.change.table import TabulateChange
from smallvessel.interfaces.change.visits import own_flags, scans_behind, visit_files
from smallvessel.resources.template import SPACE
from smallvessel.workflows.common.context import SubjectContext, Visit
from smallvessel.workflows.common.inputs import Destination
from smallvessel.workflows.common.publishing import Product, publish
from smallvessel.workflows.diffusion.change import add_diffusion_change


def init_change_wf(context: SubjectContext) -> Workflow:
    """A node for each pair of FLAIRs, and a table that gathers them.

    A pair's node sees its two visits alone, so a later visit neither repeats it nor alters its result.
    """
    workflow = Workflow("pairs")
    with_flair = [visit for visit in context.visits if "wmh" in visit.results]
    wmh_pairs = {}
    for number, (earlier, later) in enumerate(compared(with_flair), 1):
        node = _add_flair_pair(workflow, context, earlier, later, since_first=number == len(with_flair))
        wmh_pairs[_label(earlier), _label(later)] = node
    _add_table(workflow, context, [*wmh_pairs.values(), *add_diffusion_change(workflow, context, wmh_pairs)])
    return workflow


def _label(visit: Visit) -> str:
    assert visit.folder.session
    return visit.folder.session


def _add_flair_pair(
    workflow: Workflow, context: SubjectContext, earlier: Visit, later: Visit, since_first: bool
) -> Node:
    visits, keys = (earlier, later), (*SCANNER_KEYS, *PROTOCOL_KEYS)
    labels = [_label(visit) for visit in visits]
    compare = CompareFlairs(
        sessions=labels,
        earlier=visit_files(earlier.folder),
        later=visit_files(later.folder),
        sidecars=[{key: visit.flair_sidecar.get(key) for key in keys} for visit in visits],
    )
    tag = "_" + "-".join(labels).replace("+", "_")
    node = Node(compare, f"flairs{tag}", mem_gb=1.5)
    scans = tuple(uri for visit in visits for uri in scans_behind(visit.folder, ["wmh"]))
    destination = Destination(context.output_dir, context.subject, labels[1], "", scans)
    part = "changesincefirst" if since_first else "change"
    publish(workflow, destination, part, _maps(node, labels[0], since_first), pipeline="change", tag=tag)
    return node


def _maps(node: Node, earlier: str, since_first: bool) -> dict[str, Product]:
    desc, halfway = ("_desc-sinceFirst", "halfwaySinceFirst") if since_first else ("", "halfway")
    labels = {"Description": "How the WMH changed", "Units": "labels", "Labels": CHANGE_NAMES}
    scan = {
        "Description": "Aligned and matched to the other visit's FLAIR, with normal white matter at 1",
        "Units": "arbitrary",
        "SkullStripped": True,
    }
    products: dict[str, tuple[str, Mapping[str, Any]]] = {
        f"seg-change{desc}_dseg": ("labels", labels),
        f"space-{SPACE}_seg-change{desc}_dseg": ("template_labels", labels),
        f"space-{halfway}_seg-change_dseg": ("halfway_labels", labels),
        f"space-{halfway}_desc-earlier_FLAIR": ("halfway_earlier", scan),
        f"space-{halfway}_desc-later_FLAIR": ("halfway_later", scan),
    }
    return {
        f"anat/{name}.nii.gz": (node, output, {**sidecar, "FromSession": f"ses-{earlier}"})
        for name, (output, sidecar) in products.items()
    }


def _add_table(workflow: Workflow, context: SubjectContext, sources: Sequence[Node]) -> None:
    visits = context.visits
    scans = tuple(dict.fromkeys(uri for visit in visits for uri in scans_behind(visit.folder, visit.results)))
    tabulate = TabulateChange(
        subject=context.subject,
        sessions=[_label(visit) for visit in visits],
        years=[visit.years for visit in visits],
        session_flags=[own_flags(visit.folder, visit.results) for visit in visits],
        scans=list(scans),
    )
    table = Node(tabulate, "table")
    if sources:
        gathered = Node(Merge(len(sources)), "gather", run_without_submitting=True)
        for number, source in enumerate(sources, 1):
            workflow.connect(source, "pairs", gathered, f"in{number}")
        workflow.connect(gathered, "out", table, "pairs")
    products: dict[str, Product] = {}
    for desc, prefix in (("", ""), ("desc-harmonized_", "harmonized_")):
        products[f"{desc}change.tsv"] = (table, f"{prefix}table", {})
        products[f"{desc}change.json"] = (table, f"{prefix}sidecar", {})
    destination = Destination(context.output_dir, context.subject, None, "", scans)
    publish(workflow, destination, "change", products, [table], pipeline="change")

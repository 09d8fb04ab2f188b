"""From the anatomy to a WMH mask and its markers."""

from pathlib import Path

from nipype import Node, Workflow

from smallvessel.algorithms.wmh.settings import WmhSettings
from smallvessel.interfaces.wmh.filling import FillLesions
from smallvessel.interfaces.wmh.location import LocateWMH
from smallvessel.interfaces.wmh.markers import MeasureWMH
from smallvessel.interfaces.wmh.network import SegmentWMH
from smallvessel.interfaces.wmh.segmentation import CombineMethods, ImportMask, SegmentMixture
from smallvessel.resources.template import SPACE
from smallvessel.workflows.common.inputs import Destination, Session
from smallvessel.workflows.common.publishing import Product, fields_node, publish
from smallvessel.workflows.networks import find_infarcts, regions_for
from smallvessel.workflows.review import add_review, review_products

_TO_MEASURE = ("flair", "tissues", "structures", "lobes", "priors", "to_template", "lesion_mask")
INPUTS = (*_TO_MEASURE, "t1w", "t1w_transform", "regions", "from_template", "findings")
_CANDIDATES = {
    "Description": "What the network takes for infarcts or tumours: candidates, to be checked by eye",
    "Type": "Lesion",
    "Units": "binary",
}


def init_wmh_wf(
    session: Session,
    output_dir: Path,
    settings: WmhSettings,
    *,
    has_regions: bool,
    seed: int = 0,
    threads: int = 1,
) -> Workflow:
    """`inputnode` takes the anatomy's outputs of the same names; `has_regions` says if `regions` is one."""
    assert session.flair is not None
    original = session.flair.path
    workflow = Workflow("wmh")
    # Only clicks add to the anatomy's excluded lesions. Else tracking would wait on, and rerun with, the WMH.
    offered = {"wmh_mask": "mask"} | ({"excluded_mask": "excluded_mask"} if session.clicks else {})
    inputs, outputs = fields_node("inputnode", *INPUTS), fields_node("outputnode", *offered)
    method = "user" if session.wmh_mask else settings.method
    alone = settings.threshold if method != "combined" else None
    steps: dict[str, Node] = {}
    regions = regions_for(settings.model, original, inputs if has_regions else None, threads)
    if session.wmh_mask:
        steps["user"] = Node(ImportMask(mask=session.wmh_mask.path, flair=original), "import_mask")
    if method in ("gmm", "combined"):
        mixture = SegmentMixture(settings=settings.mixture, threshold=alone, seed=seed)
        steps["gmm"] = Node(mixture, "mixture", mem_gb=1.3)
        for name in ("flair", "tissues", "structures", "priors", "lesion_mask", *["t1w"] * bool(session.t1w)):
            workflow.connect(inputs, name, steps["gmm"], name)
    if method in ("cnn", "combined"):
        network = SegmentWMH(settings.model, flair=original, threshold=alone, strictness=settings.strictness)
        network.inputs.keep_rim = settings.rim == "keep"
        steps["cnn"] = Node(network, "network", mem_gb=1.5, n_procs=threads)
        workflow.connect(regions, "regions", steps["cnn"], "regions")
    if method == "combined":
        steps[method] = Node(CombineMethods(threshold=settings.threshold), "combine", mem_gb=0.6)
        for name in ("gmm", "cnn"):
            links = [("mask", f"{name}_mask"), ("probability", f"{name}_probability")]
            workflow.connect([(steps[name], steps[method], links)])
        workflow.connect(steps["cnn"], "findings", steps[method], "cnn_findings")
        workflow.connect(inputs, "lesion_mask", steps[method], "lesion_mask")
    if method != "user":
        steps[method].inputs.min_size_mm3 = settings.min_size_mm3
    excluded = settings.infarcts == "exclude"
    searched = regions if "cnn" in steps or excluded else None
    steps["infarcts"] = find_infarcts(workflow, settings.model, original, searched, excluded, threads)

    measure = Node(MeasureWMH(method=method, original=original), "measure", mem_gb=1.0)
    final = steps[method]
    if session.clicks:
        final = steps["review"] = add_review(workflow, session, final, measure)
    anatomy = [(name, name) for name in _TO_MEASURE]
    workflow.connect(
        [
            (inputs, measure, [*anatomy, ("findings", "anatomy")]),
            (final, measure, [("mask", "mask"), ("probability", "probability")]),
            (measure, outputs, [(own, name) for name, own in offered.items()]),
        ]
    )
    locate = Node(LocateWMH(), "locate", mem_gb=0.8)
    _follow(workflow, measure, locate, "tissues", "structures", "to_template", "from_template")
    products = _products(measure, locate) | (review_products(final) if session.clicks else {})
    products["anat/label-infarct_mask.nii.gz"] = (steps["infarcts"], "mask", _CANDIDATES)
    if session.t1w:
        fill = Node(FillLesions(t1w=session.t1w.path, seed=seed), "fill", mem_gb=1.0)
        _follow(workflow, measure, fill, "tissues", "t1w_transform")
        description = "The T1w as scanned, with its WMH painted over as normal white matter"
        sidecar = {"Description": description, "Units": "arbitrary", "SkullStripped": False}
        products["anat/desc-filled_T1w.nii.gz"] = (fill, "filled", sidecar)
    sources = [session.t1w, session.wmh_mask, *session.lesion_masks]
    destination = Destination.of(output_dir, session, [session.flair], sources)
    findings = [*steps.values(), measure, locate]
    parameters = {"method": method} if session.wmh_mask else settings
    publish(workflow, destination, "wmh", products, findings, pipeline="wmh", parameters=parameters)
    return workflow


def _follow(workflow: Workflow, measure: Node, node: Node, *anatomy: str) -> None:
    """Give a node the final masks, and these outputs of the anatomy."""
    workflow.connect([(measure, node, [("mask", "mask"), ("excluded_mask", "excluded_mask")])])
    workflow.connect([(workflow.get_node("inputnode"), node, [(name, name) for name in anatomy])])


def _products(measure: Node, locate: Node) -> dict[str, Product]:
    mask = {"Description": "White matter hyperintensities", "Type": "Lesion", "Units": "binary"}
    columns = {
        "slice": {"Description": "Index along the axial axis of the FLAIR as stored, from 0"},
        "confluence": {"Description": "Confluence of the slice; n/a without WMH", "Units": "fraction"},
    }
    excluded = mask | {"Description": "Infarcts and other lesions, which count neither as WMH nor as healthy"}
    tracts = {
        "tract": {
            "Description": "A tract of the HCP1065 atlas: where a tenth of people have it. Tracts overlap"
        },
        "wmh_ml": {"Description": "WMH in it; n/a if under half of it was measured", "Units": "mL"},
        "wmh_share": {"Description": "wmh_ml over tract_ml", "Units": "fraction"},
        "tract_ml": {"Description": "The part of it that was scanned and not excluded", "Units": "mL"},
        "excluded_ml": {"Description": "The part of it in an excluded lesion", "Units": "mL"},
    }
    return {
        "anat/label-WMH_mask.nii.gz": (measure, "mask", mask),
        "anat/label-WMH_probseg.nii.gz": (measure, "probability", {"Units": "probability"}),
        f"anat/space-{SPACE}_label-WMH_mask.nii.gz": (measure, "template_mask", mask),
        "anat/label-WMH_confluence.tsv": (measure, "slices", columns),
        "anat/atlas-HCP1065_lesions.tsv": (locate, "tracts", tracts),
        "anat/desc-excluded_mask.nii.gz": (measure, "excluded_mask", excluded),
        f"anat/space-{SPACE}_desc-excluded_mask.nii.gz": (measure, "template_excluded_mask", excluded),
    }

"""From the anatomy to a WMH mask and its markers."""

from pathlib import Path

from nipype import Node, Workflow

from smallvessel.algorithms.wmh.settings import WmhSettings
from smallvessel.interfaces.wmh.markers import MeasureWMH
from smallvessel.interfaces.wmh.network import SegmentRegions, SegmentWMH
from smallvessel.interfaces.wmh.segmentation import CombineMethods, ImportMask, SegmentMixture
from smallvessel.resources.template import SPACE
from smallvessel.workflows.common.inputs import Destination, Session
from smallvessel.workflows.common.publishing import Product, fields_node, publish

INPUTS = ("flair", "t1w", "regions", "tissues", "structures", "lobes", "priors", "to_template", "findings")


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
    inputs, outputs = fields_node("inputnode", *INPUTS), fields_node("outputnode", "wmh_mask")
    method = "user" if session.wmh_mask else settings.method
    alone = settings.threshold if method != "combined" else None
    steps: dict[str, Node] = {}
    if session.wmh_mask:
        steps["user"] = Node(ImportMask(mask=session.wmh_mask.path, flair=original), "import_mask")
    if method in ("gmm", "combined"):
        mixture = SegmentMixture(settings=settings.mixture, threshold=alone, seed=seed)
        steps["gmm"] = Node(mixture, "mixture", mem_gb=1.3)
        for name in ("flair", "tissues", "structures", "priors", *["t1w"] * bool(session.t1w)):
            workflow.connect(inputs, name, steps["gmm"], name)
    if method in ("cnn", "combined"):
        network = SegmentWMH(settings.model, flair=original, threshold=alone)
        steps["cnn"] = Node(network, "network", mem_gb=1.5, n_procs=threads)
        regions = inputs
        if settings.model or not has_regions:  # a user's model brings its own first stage
            regions = Node(
                SegmentRegions(settings.model, flair=original), "regions", mem_gb=1.3, n_procs=threads
            )
        workflow.connect(regions, "regions", steps["cnn"], "regions")
    if method == "combined":
        steps[method] = Node(CombineMethods(threshold=settings.threshold), "combine", mem_gb=0.6)
        for name in ("gmm", "cnn"):
            links = [("mask", f"{name}_mask"), ("probability", f"{name}_probability")]
            workflow.connect([(steps[name], steps[method], links)])
        workflow.connect(steps["cnn"], "findings", steps[method], "cnn_findings")

    measure = Node(MeasureWMH(method=method, original=original), "measure", mem_gb=1.0)
    anatomy = [(name, name) for name in ("flair", "tissues", "structures", "lobes", "to_template")]
    workflow.connect(
        [
            (inputs, measure, [*anatomy, ("findings", "anatomy")]),
            (steps[method], measure, [("mask", "mask"), ("probability", "probability")]),
            (measure, outputs, [("mask", "wmh_mask")]),
        ]
    )
    destination = Destination.of(output_dir, session, [session.flair], [session.t1w, session.wmh_mask])
    findings = [*steps.values(), measure]
    parameters = {"method": method} if session.wmh_mask else settings
    publish(workflow, destination, "wmh", _products(measure), findings, pipeline="wmh", parameters=parameters)
    return workflow


def _products(measure: Node) -> dict[str, Product]:
    mask = {"Description": "White matter hyperintensities", "Type": "Lesion", "Units": "binary"}
    columns = {
        "slice": {"Description": "Index along the axial axis of the FLAIR as stored, from 0"},
        "confluence": {"Description": "Confluence of the slice; n/a without WMH", "Units": "fraction"},
    }
    return {
        "anat/label-WMH_mask.nii.gz": (measure, "mask", mask),
        "anat/label-WMH_probseg.nii.gz": (measure, "probability", {"Units": "probability"}),
        f"anat/space-{SPACE}_label-WMH_mask.nii.gz": (measure, "template_mask", mask),
        "anat/label-WMH_confluence.tsv": (measure, "slices", columns),
    }

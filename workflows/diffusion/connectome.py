"""From a corrected scan and its tensor maps to connectomes and network measures."""

from nipype import Merge, Node, Workflow
from nipype.interfaces.utility import Split

from smallvessel.algorithms.diffusion.settings import (
    EDGE_MEASURES,
    SINGLE_TISSUE,
    AtlasChoice,
    DiffusionSettings,
)
from smallvessel.interfaces.diffusion.multi_tissue import DeconvolveTissues
from smallvessel.interfaces.diffusion.network import NetworkMeasures, Threshold
from smallvessel.interfaces.diffusion.normalization import RequireCoverage
from smallvessel.interfaces.diffusion.tractography import Deconvolve, PickFile, PlaceAtlas, TrackConnectomes
from smallvessel.workflows.common.inputs import Destination
from smallvessel.workflows.common.publishing import Product, fields_node, publish
from smallvessel.workflows.diffusion.preprocessing import SCAN_FIELDS, pass_on

SESSION_FIELDS = (*SCAN_FIELDS, "from_template", "coverage", "wmh_mask", "from_anatomy")
TENSOR_FIELDS = ("fa", "md", "direction", "excluded")
_WMH_SHARE = {"Description": "The share of the streamlines' summed length that lies in WMH"}
_MATRICES = {
    "nos": {"Description": "Number of streamlines"},
    "length": {"Description": "Mean length of the streamlines", "Units": "mm"},
    "fa": {"Description": "Mean FA along the streamlines"},
    "md": {"Description": "Mean MD along the streamlines", "Units": "mm^2/s"},
}
_NODE_COLUMNS = {
    "index": {"Description": "The node's row and column in the matrices, and its value in the dseg image"},
    "label": {"Description": "The region's value in the atlas"},
    "name": {"Description": "The region's name"},
    "volume_ml": {"Description": "The region's volume within the DWI's brain mask", "Units": "mL"},
    "Description": "The nodes, with their measures in the thresholded network",
}


def init_connectome_wf(
    destination: Destination, settings: DiffusionSettings, *, harmonized: bool, threads: int, memory_gb: float
) -> Workflow:
    """`inputnode`: SESSION_FIELDS, and the tensor workflow's TENSOR_FIELDS."""
    workflow = Workflow("connectome")
    inputnode = fields_node("inputnode", *SESSION_FIELDS, *TENSOR_FIELDS)
    single_tissue = settings.tracking.method == SINGLE_TISSUE
    step = (Deconvolve if single_tissue else DeconvolveTissues)(settings=settings.tracking.lmax)
    deconvolve = Node(step, "deconvolve", n_procs=threads, mem_gb=memory_gb)
    track = Node(TrackConnectomes(settings=settings.tracking), "track", n_procs=threads, mem_gb=memory_gb)
    if not single_tissue:
        pass_on(workflow, inputnode, deconvolve, "from_template", "wmh_mask", "from_anatomy", "excluded")
        pass_on(workflow, deconvolve, track, "boundaries")
    count = len(settings.atlases)
    regions, nodes = (Node(Merge(count), name, run_without_submitting=True) for name in ("regions", "nodes"))
    splits = [1] * count * len(EDGE_MEASURES)
    matrices = Node(Split(splits=splits, squeeze=True), "matrices", run_without_submitting=True)
    pass_on(workflow, inputnode, deconvolve, *SCAN_FIELDS, "fa", "direction")
    pass_on(workflow, deconvolve, track, "fod")
    pass_on(workflow, inputnode, track, "mask", "fa", "md", "wmh_mask", "from_anatomy")
    workflow.connect(regions, "out", track, "regions")
    workflow.connect(nodes, "out", track, "nodes")
    workflow.connect(track, "matrices", matrices, "inlist")

    desc = "desc-harmonized_" * harmonized
    products: dict[str, Product] = {
        f"dwi/{desc}streamlines.tck": (track, "streamlines", {"Units": "mm"}),
        f"dwi/{desc}tracts.png": (
            track,
            "picture",
            {"Description": "A sample of the streamlines, for the report"},
        ),
    }
    findings = [deconvolve, _gate(workflow, inputnode, [track], settings, "tracking")]
    for number, atlas in enumerate(settings.atlases):
        files = [path for path in (atlas.image_file, atlas.table_file) if path]
        place = Node(PlaceAtlas(settings=atlas, files=files), f"place_{atlas.name}", mem_gb=0.6)
        threshold = Node(Threshold(settings=settings.threshold), f"threshold_{atlas.name}")
        measure = Node(NetworkMeasures(), f"measure_{atlas.name}")
        outputs = {name: f"out{number * len(EDGE_MEASURES) + at}" for at, name in enumerate(EDGE_MEASURES, 1)}
        pass_on(workflow, inputnode, place, "mask", "from_template")
        workflow.connect(place, "regions", regions, f"in{number + 1}")
        workflow.connect(place, "nodes", nodes, f"in{number + 1}")
        workflow.connect(matrices, outputs["nos"], threshold, "nos")
        for name in ("nos", "fa", "md"):
            workflow.connect(matrices, outputs[name], measure, name)
        pass_on(workflow, threshold, measure, "kept")
        pass_on(workflow, place, measure, "nodes")
        findings += [
            place,
            _gate(workflow, inputnode, [threshold, measure], settings, atlas.name, _suffix(atlas)),
        ]
        stem = f"dwi/atlas-{atlas.name}"
        for name in EDGE_MEASURES:
            products[f"{stem}_meas-{name}_{desc}relmat.dense.tsv"] = (
                matrices,
                outputs[name],
                _MATRICES[name],
            )
        in_wmh = Node(PickFile(settings=number), f"wmh_{atlas.name}", run_without_submitting=True)
        workflow.connect(track, "wmh_shares", in_wmh, "files")
        products[f"{stem}_meas-wmh_{desc}relmat.dense.tsv"] = (in_wmh, "file", _WMH_SHARE)
        kept = {"Description": "1 for each edge that thresholding kept"}
        products[f"{stem}_meas-kept_{desc}relmat.dense.tsv"] = (threshold, "kept", kept)
        products[f"{stem}_{desc}nodes.tsv"] = (measure, "node_measures", _NODE_COLUMNS)
        if not harmonized:
            products[f"{stem}_dseg.nii.gz"] = (place, "regions", {"Description": "Each node's index"})
    parameters = {
        name: getattr(settings, name) for name in ("tracking", "atlases", "threshold", "minimum_coverage")
    }
    publish(
        workflow,
        destination,
        "connectome",
        products,
        findings,
        pipeline="connectome",
        parameters=parameters,
        harmonized=harmonized,
    )
    return workflow


def _suffix(atlas: AtlasChoice) -> str:
    """A column without a suffix always means AAL-90."""
    return "" if atlas == AtlasChoice() else f"_{atlas.name.lower()}"


def _gate(
    workflow: Workflow,
    inputnode: Node,
    sources: list[Node],
    settings: DiffusionSettings,
    name: str,
    suffix: str = "",
) -> Node:
    """The node whose findings are those of `sources`, with n/a for a brain that was not scanned whole."""
    merge = Node(Merge(len(sources)), f"merge_{name}", run_without_submitting=True)
    gate = Node(RequireCoverage(settings=settings.minimum_coverage, suffix=suffix), f"markers_{name}")
    for number, source in enumerate(sources, 1):
        workflow.connect(source, "findings", merge, f"in{number}")
    workflow.connect(merge, "out", gate, "findings")
    pass_on(workflow, inputnode, gate, "coverage")
    return gate

"""From a corrected scan to tensor and free-water maps, the skeleton and their markers."""

from nipype import Merge, Node, Workflow

from smallvessel.algorithms.diffusion.settings import DiffusionSettings
from smallvessel.interfaces.diffusion.free_water import WATER_MAPS, FitFreeWater
from smallvessel.interfaces.diffusion.normalization import RequireCoverage
from smallvessel.interfaces.diffusion.regions import PlaceExclusions
from smallvessel.interfaces.diffusion.tensor import SCALARS, FitTensor, ProjectSkeleton, TissueMeans
from smallvessel.interfaces.diffusion.tracts import TractMeans
from smallvessel.resources.template import SPACE
from smallvessel.workflows.common.inputs import Destination
from smallvessel.workflows.common.publishing import Product, fields_node, publish
from smallvessel.workflows.diffusion.preprocessing import SCAN_FIELDS, SPACE_FIELDS, pass_on

LESION_FIELDS = ("wmh_mask", "excluded_mask")
_MAPS = {
    "fa": {"Description": "Fractional anisotropy"},
    "md": {"Description": "Mean diffusivity", "Units": "mm^2/s"},
    "ad": {"Description": "Axial diffusivity", "Units": "mm^2/s"},
    "rd": {"Description": "Radial diffusivity", "Units": "mm^2/s"},
    "v1": {"Description": "The main eigenvector, as its components along the world's R, A and S axes"},
}
_WATER_MAPS = {
    "free_water": ("fw", {"Description": "Share of the b0 signal from free water; see free_water_method"}),
    "tissue_fa": ("fa", {"Description": "FA of the tissue beside free water; 0 where water is over 0.9"}),
    "tissue_md": (
        "md",
        {"Description": "MD of the tissue beside free water; 0 where water is over 0.9", "Units": "mm^2/s"},
    ),
}
_TRACT_COLUMNS = {
    "tract": {"Description": "The tract's name in the HCP1065 atlas"},
    "volume_ml": {"Description": "The volume of its white matter that was averaged", "Units": "mL"},
    "measured_share": {"Description": "The share of the tract that lies in the DWI's brain mask"},
    "fa": _MAPS["fa"],
    "md": _MAPS["md"],
    "free_water": _WATER_MAPS["free_water"][1],
    "tissue_fa": {"Description": "FA of the tissue beside free water; n/a for a single shell"},
    "tissue_md": {
        "Description": "MD of the tissue beside free water; n/a for a single shell",
        "Units": "mm^2/s",
    },
    "Description": "Means by tract; n/a where measured_share is under minimum_coverage. Tracts overlap",
}


def init_tensor_wf(
    destination: Destination, settings: DiffusionSettings, *, harmonized: bool, threads: int, memory_gb: float
) -> Workflow:
    """`inputnode`: SCAN_FIELDS, SPACE_FIELDS and the optional LESION_FIELDS.

    `outputnode`: fa, md, direction and, given an `excluded_mask`, excluded.
    """
    workflow = Workflow("tensor")
    inputnode = fields_node("inputnode", *SCAN_FIELDS, *SPACE_FIELDS, *LESION_FIELDS)
    outputnode = fields_node("outputnode", "fa", "md", "direction", "excluded")
    exclusions = Node(PlaceExclusions(), "exclusions", mem_gb=0.5)
    fit = Node(FitTensor(), "fit", n_procs=threads, mem_gb=memory_gb)
    water = Node(FitFreeWater(), "free_water", n_procs=threads, mem_gb=memory_gb)
    skeleton = Node(ProjectSkeleton(skeleton=settings.skeleton_file), "skeleton", mem_gb=0.8)
    means = Node(TissueMeans(), "means", mem_gb=0.8)
    tracts = Node(TractMeans(settings=settings.minimum_coverage), "tracts", mem_gb=0.8)
    merge = Node(Merge(2), "merge", run_without_submitting=True)
    markers = Node(RequireCoverage(settings=settings.minimum_coverage), "markers")
    pass_on(workflow, inputnode, fit, *SCAN_FIELDS)
    pass_on(workflow, fit, outputnode, "fa", "md", "direction")
    pass_on(workflow, fit, skeleton, "fa", "md")
    pass_on(workflow, inputnode, skeleton, "mask", "to_template")
    pass_on(workflow, fit, means, *SCALARS)
    pass_on(workflow, inputnode, means, "mask", "from_template", "from_anatomy", "wmh_mask")
    pass_on(workflow, inputnode, exclusions, "mask", "excluded_mask", "from_anatomy")
    pass_on(workflow, exclusions, outputnode, "excluded")
    pass_on(workflow, inputnode, water, *SCAN_FIELDS)
    pass_on(workflow, fit, tracts, "fa", "md")
    pass_on(workflow, inputnode, tracts, "mask", "to_template", "from_template")
    for reader in (skeleton, means, tracts):
        pass_on(workflow, water, reader, *WATER_MAPS)
        pass_on(workflow, exclusions, reader, "excluded")
    workflow.connect(skeleton, "findings", merge, "in1")
    workflow.connect(means, "findings", merge, "in2")
    workflow.connect(merge, "out", markers, "findings")
    pass_on(workflow, inputnode, markers, "coverage")

    desc = "desc-harmonized_" * harmonized
    products: dict[str, Product] = {
        f"dwi/model-tensor_param-{name}_{desc}dwimap.nii.gz": (
            fit,
            "direction" if name == "v1" else name,
            sidecar,
        )
        for name, sidecar in _MAPS.items()
    }
    for output, (name, sidecar) in _WATER_MAPS.items():
        products[f"dwi/model-fwdti_param-{name}_{desc}dwimap.nii.gz"] = (water, output, sidecar)
    products[f"dwi/atlas-HCP1065_{desc}diffusion.tsv"] = (tracts, "table", _TRACT_COLUMNS)
    if not harmonized:
        excluded = {"Description": "The voxels that an excluded lesion touches, which no marker counts"}
        products["dwi/desc-excluded_mask.nii.gz"] = (exclusions, "excluded", excluded)
    for name in ("fa", "md"):
        text = f"{_MAPS[name]['Description']} on the skeleton; 0 where it was not measured"
        label = "harmonizedskeleton" if harmonized else "skeleton"
        file = f"dwi/space-{SPACE}_model-tensor_param-{name}_desc-{label}_dwimap.nii.gz"
        products[file] = (skeleton, name, _MAPS[name] | {"Description": text})
    parameters = {"skeleton_file": settings.skeleton_file, "minimum_coverage": settings.minimum_coverage}
    publish(
        workflow,
        destination,
        "tensor",
        products,
        [fit, water, markers, tracts],
        pipeline="diffusion",
        parameters=parameters,
        harmonized=harmonized,
    )
    return workflow

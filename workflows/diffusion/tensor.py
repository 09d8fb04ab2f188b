"""From a corrected scan to tensor maps, the skeleton and their markers."""

from nipype import Merge, Node, Workflow

from smallvessel.algorithms.diffusion.settings import DiffusionSettings
from smallvessel.interfaces.diffusion.normalization import RequireCoverage
from smallvessel.interfaces.diffusion.tensor import SCALARS, FitTensor, ProjectSkeleton, TissueMeans
from smallvessel.resources.template import SPACE
from smallvessel.workflows.common.inputs import Destination
from smallvessel.workflows.common.publishing import Product, fields_node, publish
from smallvessel.workflows.diffusion.preprocessing import SCAN_FIELDS, SPACE_FIELDS, pass_on

_MAPS = {
    "fa": {"Description": "Fractional anisotropy"},
    "md": {"Description": "Mean diffusivity", "Units": "mm^2/s"},
    "ad": {"Description": "Axial diffusivity", "Units": "mm^2/s"},
    "rd": {"Description": "Radial diffusivity", "Units": "mm^2/s"},
    "v1": {"Description": "The main eigenvector, as its components along the world's R, A and S axes"},
}


def init_tensor_wf(
    destination: Destination, settings: DiffusionSettings, *, harmonized: bool, threads: int, memory_gb: float
) -> Workflow:
    """`inputnode`: SCAN_FIELDS, SPACE_FIELDS and an optional `wmh_mask`. `outputnode`: fa, md, direction."""
    workflow = Workflow("tensor")
    inputnode = fields_node("inputnode", *SCAN_FIELDS, *SPACE_FIELDS, "wmh_mask")
    outputnode = fields_node("outputnode", "fa", "md", "direction")
    fit = Node(FitTensor(), "fit", n_procs=threads, mem_gb=memory_gb)
    skeleton = Node(ProjectSkeleton(skeleton=settings.skeleton_file), "skeleton", mem_gb=0.8)
    means = Node(TissueMeans(), "means", mem_gb=0.8)
    merge = Node(Merge(2), "merge", run_without_submitting=True)
    markers = Node(RequireCoverage(settings=settings.minimum_coverage), "markers")
    pass_on(workflow, inputnode, fit, *SCAN_FIELDS)
    pass_on(workflow, fit, outputnode, "fa", "md", "direction")
    pass_on(workflow, fit, skeleton, "fa", "md")
    pass_on(workflow, inputnode, skeleton, "mask", "to_template")
    pass_on(workflow, fit, means, *SCALARS)
    pass_on(workflow, inputnode, means, "mask", "from_template", "from_anatomy", "wmh_mask")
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
        [fit, markers],
        pipeline="diffusion",
        parameters=parameters,
        harmonized=harmonized,
    )
    return workflow

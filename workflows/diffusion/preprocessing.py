"""From a session's raw DWI runs to one corrected, masked scan with its warps to the template."""

from collections.abc import Sequence

from nipype import Node, Workflow

from smallvessel.algorithms.diffusion.settings import PreprocessingSettings
from smallvessel.interfaces.diffusion.corrections import CorrectDrift, CorrectMotion
from smallvessel.interfaces.diffusion.distortion import EstimateDistortion, ResampleDwi
from smallvessel.interfaces.diffusion.normalization import NormalizeDwi
from smallvessel.interfaces.diffusion.reading import CheckGradients, Denoise, ReadSeries, RemoveGibbs
from smallvessel.interfaces.io.dwi_runs import DwiRun
from smallvessel.interfaces.io.fieldmaps import Fieldmap
from smallvessel.resources.template import SPACE
from smallvessel.workflows.common.inputs import Destination
from smallvessel.workflows.common.publishing import Product, fields_node, publish

ANATOMY_FIELDS = (
    "t1w",
    "flair",
    "anatomy_mask",
    "lesion_mask",
    "anatomy_to_template",
    "anatomy_from_template",
)
SCAN_FIELDS = ("dwi", "bval", "bvec", "mask")
SPACE_FIELDS = ("to_template", "from_template", "from_anatomy", "coverage")

_MOTION_COLUMNS = {
    "bval": {"Description": "The volume's b-value", "Units": "s/mm^2"},
    **{f"trans_{a}": {"Description": f"Shift of the brain along world {a}", "Units": "mm"} for a in "xyz"},
    **{f"rot_{a}": {"Description": f"Rotation vector, world {a}", "Units": "rad"} for a in "xyz"},
    "framewise_displacement": {
        "Description": "Mean movement of the brain since the last volume",
        "Units": "mm",
    },
    "eddy_displacement": {
        "Description": "Displacement by eddy currents, 60 mm from the centre",
        "Units": "mm",
    },
    "outlier_slices": {"Description": "Number of slices that lost signal and were replaced"},
}


def init_preprocessing_wf(
    runs: Sequence[DwiRun],
    fieldmaps: Sequence[DwiRun],
    destination: Destination,
    settings: PreprocessingSettings,
    *,
    gradient_echo: Sequence[Fieldmap] = (),
    threads: int = 1,
    memory_gb: float = 2.0,
) -> Workflow:
    """`inputnode`: ANATOMY_FIELDS, all optional. `outputnode`: SCAN_FIELDS and SPACE_FIELDS."""
    workflow = Workflow("preprocessing")
    inputnode = fields_node("inputnode", *ANATOMY_FIELDS)
    outputnode = fields_node("outputnode", *SCAN_FIELDS, *SPACE_FIELDS)
    files = [path for run in (*runs, *fieldmaps) for path in (run.image, run.bval, run.bvec) if path]
    read = Node(ReadSeries(runs=list(runs), fieldmaps=list(fieldmaps), files=files), "read", mem_gb=memory_gb)
    chain, products = [read], dict[str, Product]()
    for wanted, name, interface, processes in (
        (settings.denoise, "denoise", Denoise(), 1),
        (settings.remove_gibbs, "remove_gibbs", RemoveGibbs(), 1),
        (True, "check_gradients", CheckGradients(settings=settings.fix_bvecs), 1),
        (settings.correct_motion, "motion", CorrectMotion(settings=settings.sloppy), threads),
        (settings.correct_drift, "drift", CorrectDrift(), 1),
    ):
        if wanted:
            chain.append(Node(interface, name, n_procs=processes, mem_gb=memory_gb))
            workflow.connect(chain[-2], "series", chain[-1], "series")
        if wanted and name == "motion":
            products["dwi/desc-motion_timeseries.tsv"] = (chain[-1], "table", _MOTION_COLUMNS)

    resample = Node(ResampleDwi(settings=settings.voxel_mm), "resample", n_procs=threads, mem_gb=memory_gb)
    workflow.connect(chain[-1], "series", resample, "series")
    if settings.correct_susceptibility:
        images = [path for fieldmap in gradient_echo for path in fieldmap.images.values()]
        estimate = EstimateDistortion(settings=settings.sloppy, fieldmaps=list(gradient_echo), files=images)
        distortion = Node(estimate, "distortion", mem_gb=memory_gb)
        workflow.connect(chain[-1], "series", distortion, "series")
        workflow.connect(read, "reversed_b0", distortion, "reversed_b0")
        pass_on(workflow, inputnode, distortion, "t1w", "anatomy_mask", "anatomy_to_template")
        pass_on(workflow, distortion, resample, "field", "poses")
        chain.append(distortion)
    normalize = Node(NormalizeDwi(settings=settings.sloppy), "normalize", mem_gb=memory_gb)
    pass_on(workflow, resample, normalize, *SCAN_FIELDS, "scanned")
    pass_on(workflow, inputnode, normalize, *ANATOMY_FIELDS)
    pass_on(workflow, resample, outputnode, *SCAN_FIELDS)
    pass_on(workflow, normalize, outputnode, *SPACE_FIELDS)

    warp = {"Description": "An ITK displacement field, for antsApplyTransforms", "Units": "mm"}
    products |= {
        "dwi/desc-preproc_dwi.nii.gz": (resample, "dwi", {"SkullStripped": False, "Units": "arbitrary"}),
        "dwi/desc-preproc_dwi.bval": (resample, "bval", {}),
        "dwi/desc-preproc_dwi.bvec": (resample, "bvec", {}),
        "dwi/desc-brain_mask.nii.gz": (resample, "mask", {"Type": "Brain"}),
        f"dwi/from-dwi_to-{SPACE}_mode-image_xfm.nii.gz": (normalize, "to_template", warp),
        f"dwi/from-{SPACE}_to-dwi_mode-image_xfm.nii.gz": (normalize, "from_template", warp),
        "dwi/from-anat_to-dwi_mode-image_xfm.nii.gz": (normalize, "from_anatomy", warp),
    }
    findings = [*chain, resample, normalize]
    publish(workflow, destination, "dwi", products, findings, pipeline="diffusion", parameters=settings)
    return workflow


def pass_on(workflow: Workflow, source: Node, target: Node, *fields: str) -> None:
    """Connect fields that have the same name at both ends."""
    for field in fields:
        workflow.connect(source, field, target, field)

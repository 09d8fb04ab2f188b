"""From a T1w, a FLAIR or both to masks, labels and the warps to and from the template."""

from pathlib import Path

from nipype import Node, Workflow

from smallvessel.algorithms.anatomy.settings import AnatomySettings
from smallvessel.interfaces.anatomy.lesions import GatherLesions
from smallvessel.interfaces.anatomy.parcellation import LABEL_NAMES, LabelAnatomy, RegisterToTemplate
from smallvessel.interfaces.anatomy.preparation import AlignT1w, CorrectBias, ExtractBrain
from smallvessel.interfaces.wmh.network import SegmentRegions
from smallvessel.resources.template import SPACE
from smallvessel.workflows.common.inputs import Destination, Session
from smallvessel.workflows.common.publishing import Product, fields_node, publish
from smallvessel.workflows.networks import find_infarcts, regions_for

_LABELS = ("brain_mask", "tissues", "structures", "lobes", "priors")
_WARPS = ("to_template", "from_template")
_OUTPUTS = ("t1w", "t1w_transform", "flair", "regions", "lesion_mask", "excluded_mask", "findings")


def init_anatomy_wf(
    session: Session, output_dir: Path, settings: AnatomySettings, *, seed: int = 0, threads: int = 1
) -> Workflow:
    """The FLAIR, or else the T1w, is the reference: every output but `t1w` lies on its grid.

    `lesion_mask` holds the lesions to exclude, if there are any. `excluded_mask` is the same, for the
    pipelines that also want those that the WMH pipeline adds.
    """
    reference = session.flair or session.t1w
    assert reference is not None
    contrast = "FLAIR" if session.flair else "T1w"
    workflow = Workflow("anatomy")
    outputs = fields_node("outputnode", *_OUTPUTS, *_LABELS, *_WARPS)
    extract = Node(ExtractBrain(scan=reference.path, contrast=contrast, seed=seed), "extract", mem_gb=1.2)
    correct = Node(CorrectBias(scan=reference.path), f"n4_{contrast.lower()}", mem_gb=0.8)
    registration = RegisterToTemplate(contrast=contrast, settings=settings.registration, seed=seed)
    register = Node(registration, "register", mem_gb=1.3)
    labelling = LabelAnatomy(contrast=contrast, report_volumes=not session.t1w_is_borrowed)
    label = Node(labelling, "label", mem_gb=1.3)
    workflow.connect(
        [
            *[(extract, node, [("icv_mask", "icv_mask")]) for node in (correct, register, label)],
            *[(correct, node, [("corrected", "scan")]) for node in (register, label)],
            (register, label, [("from_template", "from_template"), ("findings", "registration")]),
            (correct, outputs, [("corrected", contrast.lower())]),
            (register, outputs, [(name, name) for name in _WARPS]),
            (label, outputs, [(name, name) for name in (*_LABELS, "findings")]),
        ]
    )
    regions = None
    if session.flair and settings.brain_extraction == "cnn":
        regions = Node(SegmentRegions(flair=reference.path), "regions", mem_gb=1.3, n_procs=threads)
        for node in (extract, correct, register, label, outputs):
            workflow.connect(regions, "regions", node, "regions")

    products = _products(contrast, correct, register, label)
    findings = [extract, correct, register, label]
    exclude_infarcts = bool(session.flair) and settings.exclude_infarcts
    lesions = _gather_lesions(session) if session.lesion_masks or exclude_infarcts else None
    if exclude_infarcts:
        own = regions_for(settings.infarct_model, reference.path, regions, threads)
        infarcts = find_infarcts(workflow, settings.infarct_model, reference.path, own, True, threads)
        workflow.connect(infarcts, "mask", lesions, "candidates")
        findings.append(infarcts)
    if lesions:
        workflow.connect(extract, "icv_mask", lesions, "icv_mask")
        workflow.connect(lesions, "lesion_mask", outputs, "excluded_mask")
        for node in (correct, register, label, outputs):
            workflow.connect(lesions, "lesion_mask", node, "lesion_mask")
        findings.append(lesions)
    if session.flair and session.t1w:
        alignment = AlignT1w(flair=session.flair.path, t1w=session.t1w.path, seed=seed)
        align, correct_t1w = Node(alignment, "align", mem_gb=1.0), Node(CorrectBias(), "n4_t1w", mem_gb=0.8)
        workflow.connect(
            [
                *[(extract, node, [("icv_mask", "icv_mask")]) for node in (align, correct_t1w)],
                *([(regions, correct_t1w, [("regions", "regions")])] if regions else []),
                *([(align, lesions, [("transform", "t1w_transform")])] if lesions else []),
                *([(lesions, correct_t1w, [("lesion_mask", "lesion_mask")])] if lesions else []),
                (align, correct_t1w, [("t1w", "scan")]),
                (align, outputs, [("transform", "t1w_transform")]),
                (correct_t1w, outputs, [("corrected", "t1w")]),
            ]
        )
        moved = "Its header puts it on the FLAIR."
        products["anat/desc-preproc_T1w.nii.gz"] = (correct_t1w, "corrected", _corrected(moved))
        rigid = {
            "Description": "Rigid ITK transform that brings the T1w, as scanned, to the FLAIR",
            "Units": "mm",
        }
        products["anat/from-T1w_to-FLAIR_mode-image_xfm.txt"] = (align, "transform", rigid)
        findings.insert(1, align)
    destination = Destination.of(output_dir, session, [reference], [session.t1w, *session.lesion_masks])
    publish(workflow, destination, "anatomy", products, findings, pipeline="anatomy", parameters=settings)
    return workflow


def _gather_lesions(session: Session) -> Node:
    flair, t1w = (scan and scan.path for scan in (session.flair, session.t1w))
    step = GatherLesions(masks=[mask.path for mask in session.lesion_masks], flair=flair, t1w=t1w)
    return Node(step, "lesions", mem_gb=0.8)


def _corrected(more: str = "") -> dict[str, object]:
    description = f"Bias-corrected, and scaled so that typical brain tissue is 1. {more}".strip()
    return {"Description": description, "Units": "arbitrary", "SkullStripped": False}


def _products(contrast: str, correct: Node, register: Node, label: Node) -> dict[str, Product]:
    def mask(description: str, kind: str) -> dict[str, str]:
        return {"Description": description, "Type": kind, "Units": "binary"}

    warp = {"Description": "ITK displacement field, for antsApplyTransforms", "Units": "mm"}
    products: dict[str, Product] = {
        f"anat/desc-preproc_{contrast}.nii.gz": (correct, "corrected", _corrected()),
        "anat/desc-brain_mask.nii.gz": (label, "brain_mask", mask("The brain with its ventricles", "Brain")),
        "anat/desc-icv_mask.nii.gz": (label, "icv_mask", mask("The brain with all its CSF", "ROI")),
        f"anat/from-{contrast}_to-{SPACE}_mode-image_xfm.nii.gz": (register, "to_template", warp),
        f"anat/from-{SPACE}_to-{contrast}_mode-image_xfm.nii.gz": (register, "from_template", warp),
    }
    for name, labels in LABEL_NAMES.items():
        sidecar = {"Description": f"The subject's {name}", "Units": "labels", "Labels": labels}
        products[f"anat/seg-{name}_dseg.nii.gz"] = (label, name, sidecar)
    return products

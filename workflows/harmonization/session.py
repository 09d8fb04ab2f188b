"""A session's harmonized branch: the model applied to its preprocessed DWI, and the measures made again."""

from collections.abc import Sequence
from pathlib import Path

from nipype import Node, Workflow

from smallvessel.algorithms.diffusion.settings import DiffusionSettings
from smallvessel.interfaces.diffusion.regions import PlaceExclusions
from smallvessel.interfaces.harmonization.scans import (
    ExtractFeatures,
    HarmonizeScan,
    HarmonizeShells,
    RegisterScan,
)
from smallvessel.interfaces.io.dwi_runs import memory_needed_gb
from smallvessel.interfaces.io.rish_model import SiteModel
from smallvessel.workflows.common.inputs import Session
from smallvessel.workflows.common.publishing import Product, fields_node, publish
from smallvessel.workflows.diffusion.preprocessing import SCAN_FIELDS, pass_on
from smallvessel.workflows.diffusion.session import (
    MEASURES_FIELDS,
    dwi_destination,
    init_measures_wf,
    session_runs,
)

INPUTS = MEASURES_FIELDS
_SIGNAL = ("dwi", "bval", "bvec")
_PUBLISHED = {
    "harmonized": "The b0s and the shell nearest b = 1000, mapped to b = 1000 and harmonized by RISH",
    "harmonizedshells": "The b0s and every shell that the sites share, each harmonized by RISH",
}


def init_harmonized_wf(
    session: Session,
    output_dir: Path,
    settings: DiffusionSettings,
    site: SiteModel,
    *,
    pipelines: Sequence[str],
    threads: int = 1,
) -> Workflow:
    """`inputnode`: INPUTS, from the diffusion workflow's `outputnode`. The seed is the model's."""
    workflow = Workflow("harmonized")
    inputnode = fields_node("inputnode", *INPUTS)
    memory_gb = memory_needed_gb(session_runs(session)[0], settings.preprocessing.voxel_mm)
    step = HarmonizeScan(settings=site, order=site.order, scales=list(site.scales))
    harmonize = Node(step, "harmonize", mem_gb=memory_gb)
    pass_on(workflow, inputnode, harmonize, *SCAN_FIELDS)
    scaling = [harmonize]
    if site.further:
        scales = [list(paths) for paths in site.further_scales]
        shells = Node(
            HarmonizeShells(settings=site, order=site.order, scales=scales), "shells", mem_gb=memory_gb
        )
        pass_on(workflow, inputnode, shells, *SCAN_FIELDS)
        workflow.connect(harmonize, "dwi", shells, "harmonized")
        scaling.append(shells)
    if site.site != site.reference_site:
        features = Node(
            ExtractFeatures(settings=site.settings.voxel_mm, order=site.order), "features", mem_gb=memory_gb
        )
        register = Node(
            RegisterScan(settings=site.settings, seed=site.seed, template=site.template),
            "register",
            mem_gb=0.5,
        )
        exclusions = Node(PlaceExclusions(), "exclusions", mem_gb=0.5)
        pass_on(workflow, inputnode, exclusions, "mask", "excluded_mask", "from_anatomy")
        pass_on(workflow, exclusions, features, "excluded")
        pass_on(workflow, inputnode, features, *SCAN_FIELDS)
        pass_on(workflow, features, register, "contrast", "pose")
        for node in scaling:
            pass_on(workflow, register, node, "match")

    products: dict[str, Product] = {}
    for node, (desc, description) in zip(scaling, _PUBLISHED.items(), strict=False):
        sidecar = {"Description": description, "SkullStripped": False, "Units": "arbitrary"}
        products[f"dwi/desc-{desc}_dwi.nii.gz"] = (node, "dwi", sidecar)
        products |= {f"dwi/desc-{desc}_dwi.{field}": (node, field, {}) for field in ("bval", "bvec")}
    parameters = {name: getattr(site, name) for name in ("model_id", "site", "reference_site")}
    destination = dwi_destination(session, output_dir)
    publish(
        workflow,
        destination,
        "dwi",
        products,
        scaling,
        pipeline="diffusion",
        parameters=parameters,
        harmonized=True,
    )

    measures = init_measures_wf(
        session, output_dir, settings, pipelines=pipelines, threads=threads, harmonized=True
    )
    for field in INPUTS:
        workflow.connect(harmonize if field in _SIGNAL else inputnode, field, measures, f"inputnode.{field}")
    return workflow

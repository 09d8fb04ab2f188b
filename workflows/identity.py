"""From a subject's published anatomies to a flag on each visit that is another person's."""

from nipype import Node, Workflow
from nipype.interfaces.utility import Select

from smallvessel.interfaces.anatomy.identity import CheckIdentity
from smallvessel.interfaces.publishing.records import SessionFolder
from smallvessel.resources.template import SPACE
from smallvessel.workflows.common.context import SubjectContext
from smallvessel.workflows.common.inputs import Destination
from smallvessel.workflows.common.publishing import fields_node, publish
from smallvessel.workflows.session import graph_name


def init_identity_wf(context: SubjectContext) -> Workflow:
    visits = [visit.folder for visit in context.visits]
    scans = [_scans(folder) for folder in visits]
    step = CheckIdentity(
        names=[f"ses-{folder.session}" for folder in visits],
        scans=[{} if _is_borrowed(folder) else own for folder, own in zip(visits, scans, strict=True)],
        brain_masks=[folder.find("anat/desc-brain_mask.nii.gz") for folder in visits],
        to_templates=[
            folder.find(f"anat/from-{next(iter(own))}_to-{SPACE}_mode-image_xfm.nii.gz")
            for folder, own in zip(visits, scans, strict=True)
        ],
    )
    workflow, check = Workflow("visits"), Node(step, "check", mem_gb=1.0)
    for number, folder in enumerate(visits):
        branch, own = Workflow(graph_name("ses", folder.session)), fields_node("own", "findings")
        choose = Node(Select(index=[number]), "choose", run_without_submitting=True)
        branch.connect(choose, "out", own, "findings")
        destination = Destination(context.output_dir, context.subject, folder.session, "", ())
        publish(branch, destination, "identity", {}, [own], pipeline="identity")
        workflow.connect(check, "findings", branch, "choose.inlist")
    return workflow


def _scans(folder: SessionFolder) -> dict[str, str]:
    """The first is the one that was registered to the template."""
    paths = {contrast: folder.find(f"anat/desc-preproc_{contrast}.nii.gz") for contrast in ("FLAIR", "T1w")}
    return {contrast: str(path) for contrast, path in paths.items() if path}


def _is_borrowed(folder: SessionFolder) -> bool:
    """Another visit's T1w, which gets no volumes, says nothing of who came to this one."""
    return "icv_ml" not in folder.parts()["anatomy"].findings.markers

"""--fix-bvecs changes nothing in a session whose vectors are sound, so turning it on or off spares those."""

from collections.abc import Callable
from dataclasses import replace

from nipype import Workflow

from smallvessel.algorithms.errors import InputError
from smallvessel.interfaces.diffusion.reading import found_axis_error
from smallvessel.interfaces.io.tables import read_json
from smallvessel.interfaces.publishing.records import SessionFolder
from smallvessel.pipelines.state.provenance import Sources, provenances
from smallvessel.workflows.settings import ParticipantSettings

Built = tuple[Workflow, Sources]


def sparing_sound_bvecs(
    build: Callable[[ParticipantSettings], Built], settings: ParticipantSettings, folder: SessionFolder
) -> Built:
    """With the option as it was published, if the check found nothing and would see the same again."""
    steps = settings.diffusion.preprocessing
    try:
        part, sidecar = folder.parts().get("dwi"), folder.find("dwi/desc-preproc_dwi.json")
        published = read_json(sidecar)["Parameters"]["fix_bvecs"] if sidecar else steps.fix_bvecs
    except (InputError, KeyError):  # the run will find the damage, and mend it
        return build(settings)
    if part and published != steps.fix_bvecs and not found_axis_error(part.findings):
        diffusion = replace(settings.diffusion, preprocessing=replace(steps, fix_bvecs=published))
        built = build(replace(settings, own={**settings.own, "diffusion": diffusion}))
        now = provenances(*built).get((folder, "dwi"))
        if now and now.nodes == part.provenance.nodes:
            return built
    return build(settings)

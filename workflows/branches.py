"""The functions that the table of pipelines names: each one's branch of a session's graph, and its checks."""

from nipype import Workflow

from smallvessel.interfaces.io.diffusion_template import check_user_files
from smallvessel.interfaces.io.images import open_image
from smallvessel.interfaces.io.lesion_masks import drawn_on
from smallvessel.interfaces.io.wmh_model import check_model, require_infarct_network
from smallvessel.workflows.anatomy import init_anatomy_wf
from smallvessel.workflows.common.context import SessionContext
from smallvessel.workflows.common.inputs import Session
from smallvessel.workflows.common.memory import scale_memory
from smallvessel.workflows.diffusion.session import check_session, init_diffusion_wf
from smallvessel.workflows.harmonization.session import init_harmonized_wf
from smallvessel.workflows.settings import ParticipantSettings
from smallvessel.workflows.wmh import init_wmh_wf


def anatomy(context: SessionContext) -> Workflow:
    session, settings = context.session, context.settings
    branch = init_anatomy_wf(
        session, context.output_dir, settings.anatomy, seed=settings.seed, threads=context.threads
    )
    return scale_memory(branch, session)


def wmh(context: SessionContext) -> Workflow:
    session, settings = context.session, context.settings
    branch = init_wmh_wf(
        session,
        context.output_dir,
        settings.wmh,
        has_regions=settings.anatomy.brain_extraction == "cnn",
        seed=settings.seed,
        threads=context.threads,
    )
    return scale_memory(branch, session)


def diffusion(context: SessionContext) -> Workflow:
    return init_diffusion_wf(
        context.session,
        context.output_dir,
        context.settings.diffusion,
        pipelines=context.settings.pipelines,
        threads=context.threads,
    )


def harmonized_diffusion(context: SessionContext) -> Workflow:
    return init_harmonized_wf(
        context.session,
        context.output_dir,
        context.settings.diffusion,
        context.site,
        pipelines=context.settings.pipelines,
        threads=context.threads,
    )


def check_anatomy(session: Session) -> None:
    for scan in filter(None, (session.flair, session.t1w)):
        open_image(scan.path)
    _check_lesion_masks(session)


def _check_lesion_masks(session: Session) -> None:
    scans = {name: scan.path for name, scan in (("FLAIR", session.flair), ("T1w", session.t1w)) if scan}
    for mask in session.lesion_masks:
        drawn_on(mask.path, scans)


def check_wmh(session: Session) -> None:
    if session.wmh_mask:
        open_image(session.wmh_mask.path)


def check_diffusion(session: Session) -> None:
    check_session(session, ["diffusion"])
    _check_lesion_masks(session)


def check_connectome(session: Session) -> None:
    check_session(session, ["connectome"])


def check_wmh_settings(settings: ParticipantSettings) -> None:
    if settings.wmh.model:
        model = check_model(settings.wmh.model)
        if settings.wmh.infarcts == "exclude":
            require_infarct_network(model, settings.wmh.model)


def check_diffusion_settings(settings: ParticipantSettings) -> None:
    check_user_files(settings.diffusion)

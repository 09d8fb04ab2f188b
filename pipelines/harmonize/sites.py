"""Each scan's site, and whether a model can harmonize it. All of it is known before any node runs."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from smallvessel.algorithms.errors import InputError, UsageError
from smallvessel.algorithms.harmonization.model import Model
from smallvessel.algorithms.harmonization.rish import choose_shell
from smallvessel.interfaces.io.dwi_runs import check_runs
from smallvessel.interfaces.io.files import plain
from smallvessel.interfaces.io.messages import some
from smallvessel.interfaces.io.participants import Participants, read_participants
from smallvessel.interfaces.io.rish_model import SiteModel, read_model
from smallvessel.pipelines.request import ParticipantRequest
from smallvessel.pipelines.state.output import LOG
from smallvessel.workflows.common.inputs import Session
from smallvessel.workflows.diffusion.session import session_runs
from smallvessel.workflows.settings import ParticipantSettings

_MOST_NAMED = 30


class Refusals:
    """Gathers what is wrong with many scans, so that one message names them all."""

    def __init__(self) -> None:
        self._names: dict[tuple[str, str], list[str]] = defaultdict(list)

    def add(self, name: str, cause: str, remedy: str) -> None:
        self._names[cause.rstrip("."), remedy.rstrip(".")].append(name)

    def raise_any(self, last_resort: str) -> None:
        if self._names:
            lines = [f"{listed(names)}: {cause}. {remedy}." for (cause, remedy), names in self._names.items()]
            raise InputError("\n".join(lines), last_resort)


def listed(names: Iterable[str]) -> str:
    return some(list(names), _MOST_NAMED)


def site_column(named: str | None, people: Participants, model: Model | None) -> str:
    column = named or (model.site_column if model else "site")
    if column not in people.columns and column.lower() in people.columns:
        column = column.lower()
    people.require(column)
    for note in (*people.notes, *people.session_notes([column])):
        LOG.warning(note)
    return column


def preprocessing_of(session: Session, settings: ParticipantSettings) -> dict[str, Any]:
    """The `Parameters` that this run would give the session's preprocessed DWI, as far as they matter."""
    asked = plain(settings.diffusion.preprocessing)
    return asked | {"derivatives": bool(session.preprocessed_dwi)}


def preprocessing_options(parameters: Mapping[str, Any]) -> tuple[str, ...]:
    """The options in these `Parameters` that can change the features as much as another scanner would."""
    if parameters["derivatives"]:
        return ("--derivatives",)
    added = [f"--{name.replace('_', '-')}" for name in ("denoise", "remove_gibbs") if parameters.get(name)]
    skipped = [
        name for name in ("drift", "motion", "susceptibility") if not parameters.get(f"correct_{name}", True)
    ]
    return (*added, *(f"--skip-corrections {name}" for name in skipped))


def as_flags(options: Sequence[str]) -> str:
    return f"with {' and '.join(options) or 'the default steps'}"


def assign_sites(request: ParticipantRequest, sessions: Sequence[Session]) -> dict[str, SiteModel]:
    """The part of the model in --harmonization for each session with a DWI, by the session's name.

    If any of them cannot be harmonized, the run is refused.
    """
    folder, settings = request.model, request.settings
    assert folder is not None
    model, people = read_model(folder), read_participants(request.run.bids_dir)
    column = site_column(request.site_column, people, model)
    voxel_mm = model.template.voxel_mm
    if (asked := settings.diffusion.preprocessing.voxel_mm) != voxel_mm:
        cause = f"the model is for voxels of {voxel_mm:g} mm, and this run resamples to {asked:g} mm"
        remedy = f"Pass --dwi-resolution {voxel_mm:g}, or train a model at {asked:g} mm"
        raise UsageError(cause, remedy, folder)
    parts = {site: SiteModel.of(replace(model, site_column=column), folder, site) for site in model.sites}
    assigned, refusals = {}, Refusals()
    for session in sessions:
        if not session.dwi:
            continue
        stated = people.label(session.subject, session.session, column)
        if stated is None:
            refusals.add(
                session.name, f"no site is given in the column {column!r}", f"Fill it in, in {people.path}"
            )
        elif (site := model.find_site(stated)) is None:
            cause = f"the model lacks the site {stated!r} (it has {', '.join(model.sites)})"
            refusals.add(session.name, cause, "Add the site by running the harmonize level with its controls")
        else:
            _check_protocol(session, model, site, settings, refusals)
            assigned[session.name] = parts[site]
    refusals.raise_any("To go on without these scans, choose the others with --participant-label")
    for warning in model.warnings():
        LOG.warning(warning)
    return assigned


def _check_protocol(
    session: Session, model: Model, site: str, settings: ParticipantSettings, refusals: Refusals
) -> None:
    record = model.sites[site]
    if (options := preprocessing_options(preprocessing_of(session, settings))) != record.preprocessing:
        cause = f"the controls of site {site} were preprocessed {as_flags(record.preprocessing)}, "
        cause += f"and this would be {as_flags(options)}"
        refusals.add(session.name, cause, "Preprocess its other scans in the same way")
    try:
        gradients = check_runs(*session_runs(session))
    except InputError:
        return  # such a scan gives no result at all, and fails by itself without stopping the others
    try:
        shell = choose_shell(gradients)
    except InputError as error:
        refusals.add(session.name, error.cause, error.remedy)
        return
    if shell.order < record.order:
        cause = (
            f"there are too few directions: these {shell.directions} support order {shell.order}, and the "
            f"controls of site {site} had {min(record.directions)} or more, for order {record.order}"
        )
        refusals.add(session.name, cause, "Give scans of another protocol a site of their own")

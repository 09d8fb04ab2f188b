"""The harmonize level: train a RISH model on each site's controls, or add sites to one."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from smallvessel.algorithms.errors import InputError, UsageError
from smallvessel.algorithms.harmonization.model import Model
from smallvessel.algorithms.harmonization.settings import SLOPPY_ITERATIONS, SLOPPY_ROUNDS, TemplateSettings
from smallvessel.interfaces.harmonization.training import Control, TrainingPlan, write_report
from smallvessel.interfaces.io.participants import read_participants
from smallvessel.interfaces.io.rish_model import (
    DESCRIPTION,
    FOLDER,
    file_label,
    read_model,
    write_model,
)
from smallvessel.pipelines.engine.execution import execute
from smallvessel.pipelines.harmonize import controls, scans
from smallvessel.pipelines.harmonize.controls import Candidate
from smallvessel.pipelines.harmonize.sites import listed, preprocessing_of, site_column
from smallvessel.pipelines.request import HarmonizeRequest
from smallvessel.pipelines.run_settings import RunSettings
from smallvessel.pipelines.state.locks import locked
from smallvessel.pipelines.state.output import LOG, begin_output
from smallvessel.workflows.common.inputs import Session
from smallvessel.workflows.harmonization.training import init_training_wf

Sites = dict[str, list[Candidate]]
_RETRAIN = "Pass --retrain to replace the model, which changes every site's results"


@dataclass(frozen=True)
class Choice:
    """The matched controls, as far as their published scans go."""

    kept: Sites
    files: dict[str, Control]  # of those that are preprocessed, by name
    waiting: list[Session]
    voxel_mm: float
    options: dict[str, tuple[str, ...]]  # of each site's preprocessing


@dataclass(frozen=True)
class HarmonizePlan:
    """Without a `choice` there is nothing to train."""

    request: HarmonizeRequest
    source: Path | None  # of the earlier model
    earlier: Model | None
    column: str = ""
    reference: str = ""
    candidates: Sites = field(default_factory=dict)
    choice: Choice | None = None


def plan(request: HarmonizeRequest) -> HarmonizePlan:
    if request.run.reports_only:
        folder = request.run.output_dir / FOLDER
        return HarmonizePlan(request, folder, read_model(folder))
    source, earlier = _earlier_model(request)
    if not request.controls:
        raise UsageError(
            "the harmonize level needs --controls", "Pass, for one, --controls 'group == control'"
        )
    people = read_participants(request.run.bids_dir)
    column = site_column(request.site_column, people, earlier)
    candidates = controls.find_candidates(request, people, column, earlier)
    reference = _reference_site(request, candidates, earlier, column)
    if earlier:
        candidates = _new_sites(candidates, earlier, request)
    whole = HarmonizePlan(request, source, earlier, column, reference, candidates)
    return replace(whole, choice=_choose(whole, candidates)) if candidates else whole


def run(whole: HarmonizePlan) -> int:
    """Train OUTPUT_DIR/harmonization. Returns 1 if a step, or the preprocessing of a control, failed."""
    run, folder = whole.request.run, whole.request.run.output_dir / FOLDER
    if run.reports_only:
        return 0 if run.dry_run else _finish(run, write_report(folder, run.output_dir))
    if not whole.choice:
        assert whole.source and whole.earlier
        return _keep(run, whole.source, whole.earlier)
    if run.dry_run:
        waiting = [session.name for session in whole.choice.waiting]
        return _describe(_model(whole, whole.candidates, whole.choice), whole.choice.kept, waiting)
    candidates, choice, lost = _preprocess(whole, whole.choice)
    model, source = _model(whole, candidates, choice, lost), whole.source
    everyone = [person for group in choice.kept.values() for person in group]
    chosen = {site: tuple(choice.files[c.session.name] for c in group) for site, group in choice.kept.items()}
    with locked(run, ["harmonize", *{f"sub-{person.session.subject}" for person in everyone}]):
        failures = execute(init_training_wf(TrainingPlan(model, chosen, source), run.output_dir), run)
    for failure in failures:
        LOG.error("%s: %s", failure.node, failure.message)
    if failures:
        LOG.error("No model was written. Finished steps are cached for the next run.")
        return InputError.exit_code if all(failure.bad_input for failure in failures) else 1
    if lost:
        LOG.error("The model was trained without %s, whose preprocessing failed.", listed(lost))
    return _finish(run, folder.with_suffix(".html")) or int(bool(lost))


def _choose(whole: HarmonizePlan, candidates: Sites) -> Choice:
    request = whole.request
    kept = controls.match(candidates, whole.reference, whole.earlier, request.skip_matching)
    everyone = [person for group in kept.values() for person in group]
    ready = {c.session.name: found for c in everyone if (found := scans.published(c, request))}
    waiting = [person.session for person in everyone if person.session.name not in ready]
    parameters: dict[str, Any] = {name: found[1] for name, found in ready.items()}
    parameters |= {session.name: preprocessing_of(session, request.settings) for session in waiting}
    by_site = {
        site: {c.session.name: parameters[c.session.name] for c in group} for site, group in kept.items()
    }
    files = {name: found[0] for name, found in ready.items()}
    return Choice(kept, files, waiting, *scans.common_preprocessing(by_site, whole.earlier))


def _preprocess(whole: HarmonizePlan, choice: Choice) -> tuple[Sites, Choice, list[str]]:
    """A control that cannot be preprocessed is dropped, and matching may then call for others."""
    candidates, lost = whole.candidates, list[str]()
    while choice.waiting:
        print(f"Preprocessing {len(choice.waiting)} training control(s) first.", flush=True)
        scans.preprocess(choice.waiting, whole.request)
        tried = [c for group in choice.kept.values() for c in group if c.session in choice.waiting]
        lost += [person.session.name for person in tried if not scans.published(person, whole.request)]
        candidates = _without(candidates, lost)
        choice = _choose(whole, candidates)
    return candidates, choice, lost


def _model(whole: HarmonizePlan, candidates: Sites, choice: Choice, lost: Collection[str] = ()) -> Model:
    request, files = whole.request, choice.files
    template = TemplateSettings(choice.voxel_mm, request.rounds or TemplateSettings.rounds)
    if request.run.sloppy:
        template = TemplateSettings(choice.voxel_mm, request.rounds or SLOPPY_ROUNDS, SLOPPY_ITERATIONS)
    model = whole.earlier or Model(
        whole.reference, whole.column, template, request.run.seed, request.run.sloppy, tuple(choice.kept), {}
    )
    shared = (
        whole.earlier.reference.shells[1:]
        if whole.earlier
        else controls.shared_b_values(choice.kept, whole.reference)
    )
    for site, group in choice.kept.items():
        label = file_label(site, (known.label for known in model.sites.values()))
        record = controls.describe_site(label, candidates[site], group, choice.options[site], request)
        failed = [person.session.name for person in whole.candidates[site] if person.session.name in lost]
        record = replace(record, left_out=record.left_out | dict.fromkeys(failed, "its preprocessing failed"))
        flagged = {
            name: list(files[name].flags) for name in record.controls if name in files and files[name].flags
        }
        further = controls.further_shells(group, filter(None, shared))
        model = replace(model, sites=model.sites | {site: replace(record, flagged=flagged, further=further)})
    return model


def _earlier_model(request: HarmonizeRequest) -> tuple[Path | None, Model | None]:
    """The model to add to, and its folder."""
    folder, given = request.run.output_dir / FOLDER, request.model
    exists = (folder / DESCRIPTION).exists()
    if folder.exists() and not folder.is_dir():
        raise UsageError("this file is in the way of the model's folder", "Move it", folder)
    if not exists and folder.exists() and any(folder.iterdir()) and not request.retrain:
        remedy = "Move it, or pass --retrain to write a model beside what it holds"
        raise UsageError("this is in the way of the model, and is not one", remedy, folder)
    if given and given != folder.resolve():
        model = read_model(given)
        if not exists or request.retrain:
            return given, model
        own = read_model(folder)
        if model.files.items() <= own.files.items():
            return folder, own
        raise UsageError(f"OUTPUT_DIR already holds another model than {given}", _RETRAIN, folder)
    if request.retrain or not (exists or given):
        return None, None
    return folder, read_model(folder)


def _reference_site(request: HarmonizeRequest, sites: Sites, earlier: Model | None, column: str) -> str:
    asked = request.reference_site
    if earlier:
        if asked and earlier.find_site(asked) is None and asked.casefold() not in map(str.casefold, sites):
            raise InputError(
                f"there is no site {asked!r}", f"The model's reference is {earlier.reference_site}"
            )
        if asked and earlier.find_site(asked) != earlier.reference_site:
            raise UsageError(f"the existing model's reference site is {earlier.reference_site}", _RETRAIN)
        if request.rounds not in (None, earlier.template.rounds):
            raise UsageError(f"the existing model's template took {earlier.template.rounds} rounds", _RETRAIN)
        if request.run.sloppy != earlier.sloppy:
            cause = f"the existing model was trained {'with' if earlier.sloppy else 'without'} --sloppy"
            raise UsageError(cause, f"Do the same to add a site. {_RETRAIN}")
        return earlier.reference_site
    choices = f"Choose --reference-site from: {listed(sites) or 'nothing, as the column is empty'}"
    if not asked:
        raise UsageError("the harmonize level needs --reference-site", choices)
    found = next((site for site in sites if site.casefold() == asked.strip().casefold()), None)
    if found is None:
        raise InputError(f"no diffusion scan has the site {asked!r} in the column {column!r}", choices)
    if len(sites) < 2:
        cause = f"every diffusion scan is from site {found}, so there is nothing to harmonize"
        raise InputError(cause, "Check --site-column and --participant-label")
    return found


def _new_sites(sites: Sites, earlier: Model, request: HarmonizeRequest) -> Sites:
    """The earlier sites' maps never change unasked, even where their controls have."""
    new = {site: group for site, group in sites.items() if site not in earlier.sites}
    changed = [
        site
        for site, group in sites.items()
        if group and site not in new and controls.inputs_digest(group, request) != earlier.sites[site].inputs
    ]
    if changed:
        cause = f"The controls now chosen at site {listed(changed)} are not those that the model learned from"
        if not new and controls.rule_text(request) not in (site.rule for site in earlier.sites.values()):
            raise UsageError(cause, _RETRAIN)
        LOG.warning("%s; its maps stay as they are. %s.", cause, _RETRAIN)
    return new


def _without(sites: Sites, names: list[str]) -> Sites:
    left = {site: [c for c in group if c.session.name not in names] for site, group in sites.items()}
    if empty := [site for site, group in left.items() if not group]:
        cause = f"site {listed(empty)} has no controls left: the preprocessing of {listed(names)} failed"
        raise InputError(cause, "Mend those scans, or choose other controls")
    return left


def _keep(run: RunSettings, source: Path, model: Model) -> int:
    print(f"The model already has every site ({', '.join(model.sites)}), and stays as it is.")
    if run.dry_run:
        return 0
    folder = run.output_dir / FOLDER
    with locked(run, ["harmonize"]):
        begin_output(run)
        if source != folder:
            write_model(model, {name: source / name for name in model.files}, folder)
        return _finish(run, write_report(folder, run.output_dir))


def _describe(model: Model, kept: Sites, waiting: list[str]) -> int:
    for site in kept:
        record, orders = model.sites[site], ", ".join(map(str, model.scaled_orders(site)))
        print(f"Site {site}: orders {orders} would be learned from {listed(record.controls)}.")
    if further := model.reference.shells[1:]:
        print(f"The shells near b = {', '.join(map(str, further))} would be harmonized too.")
    if waiting:
        print(f"These would be preprocessed first: {listed(waiting)}.")
    for warning in model.warnings():
        LOG.warning(warning)
    return 0


def _finish(run: RunSettings, report: Path) -> int:
    folder = run.output_dir / FOLDER
    if not report.exists():  # a plugin that only submits jobs
        print(f"The submitted jobs will write the model to {folder}.")
        return 0
    model = read_model(folder)
    for warning in model.warnings():
        LOG.warning(warning)
    print(
        f"Model: {folder}\nReport: {report}\nApply it at the participant level with --harmonization {folder}"
    )
    return 0

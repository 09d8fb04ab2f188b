"""The steps on many scans: the template, a site's means and scales, and the finished model."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, TraitedSpec, traits

from smallvessel.algorithms.errors import InputError, blaming
from smallvessel.algorithms.harmonization import matching, scales, template
from smallvessel.algorithms.harmonization.model import Model, Site
from smallvessel.algorithms.harmonization.scales import SiteFeatures
from smallvessel.algorithms.harmonization.shells import Detail, Quality, as_control, site_quality
from smallvessel.algorithms.harmonization.template import LEAST_SIMILARITY
from smallvessel.interfaces.base import Step, StepInputs
from smallvessel.interfaces.harmonization.scans import load_match
from smallvessel.interfaces.io import rish_model
from smallvessel.interfaces.io.diffusion_template import load_target
from smallvessel.interfaces.io.files import write_json, write_text
from smallvessel.interfaces.io.images import load_volume, save_volume
from smallvessel.interfaces.io.tables import read_json
from smallvessel.reports.harmonization import SiteMaps, render_report

_SEE_REPORTS = "Look at their brain masks and FA in their own reports, and choose other controls"


@dataclass(frozen=True)
class Control:
    """A training scan's preprocessed files. NaN is an unknown age or sex."""

    name: str
    dwi: Path
    bval: Path
    bvec: Path
    mask: Path
    age: float
    female: float
    flags: tuple[str, ...] = ()
    excluded: Path | None = None  # its infarcts and other lesions


@dataclass(frozen=True)
class TrainingPlan:
    """`model` describes every site, old and new; `controls` holds those of the sites to train."""

    model: Model
    controls: dict[str, tuple[Control, ...]]
    earlier: Path | None = None  # the folder of the model that is extended


class _TemplateInputs(StepInputs):
    contrasts = traits.List(File(exists=True), mandatory=True)
    matches = traits.List(File(exists=True), mandatory=True)
    last = traits.Bool(desc="keep the shape that the scans were registered to, and leave out bad matches")


class _TemplateOutputs(TraitedSpec):
    template = File()


class UpdateTemplate(Step):
    """`settings` is a TemplateSettings."""

    input_spec = _TemplateInputs
    output_spec = _TemplateOutputs

    def compute(self, folder: Path) -> dict[str, Any]:
        pairs = list(zip(self.inputs.contrasts, self.inputs.matches, strict=True))
        if last := bool(self.optional("last")):
            pairs = [pair for pair in pairs if load_match(pair[1]).similarity >= LEAST_SIMILARITY]
        if not pairs:
            raise InputError("no control could be registered to the template", _SEE_REPORTS)
        scans = ((load_volume(scan, series=True), load_match(match).registration) for scan, match in pairs)
        mean = template.average(scans, template.template_grid(load_target(), self.inputs.settings), not last)
        return {"template": save_volume(mean, folder / rish_model.TEMPLATE)}


class _SiteInputs(StepInputs):
    site = traits.Str(mandatory=True)
    people = traits.List(mandatory=True, desc="the name, age and sex of each control")
    features = traits.List(File(exists=True), mandatory=True)
    details = traits.List(File(exists=True), mandatory=True)
    noises = traits.List(File(exists=True), mandatory=True)
    matches = traits.List(File(exists=True), mandatory=True)
    template = File(exists=True, mandatory=True)
    reference_summary = File(exists=True, desc="or, for a finished model, its Quality as `settings`")
    match_noise = traits.Bool(True, usedefault=True)


class _SiteOutputs(TraitedSpec):
    features = File(desc="each order's mean energy, then the coverage")
    trends = File(desc="each order's trend with age, then each order's with sex")
    summary = File(desc="`matched` (the used controls' demographics), `left_out` and `quality`")


class AverageSite(Step):
    """A site's mean features, at the reference's effective resolution and with its noise."""

    input_spec = _SiteInputs
    output_spec = _SiteOutputs
    revision = 5

    def compute(self, folder: Path) -> dict[str, Any]:
        names, *columns = zip(*self.inputs.people, strict=True)
        similarities = np.array([load_match(path).similarity for path in self.inputs.matches])
        used = similarities >= LEAST_SIMILARITY
        if not used.any():
            cause = f"no control of site {self.inputs.site} could be registered ({', '.join(names)})"
            raise InputError(cause, _SEE_REPORTS)
        covariates = np.array(columns, float).T[used]
        details = [Detail(**read_json(self.inputs.details[number])) for number in np.flatnonzero(used)]
        summary_file = self.optional("reference_summary")
        goal = _quality(summary_file) if summary_file else self.optional("settings")
        quality = site_quality(details, goal, self.inputs.match_noise)

        def load(number: int) -> Any:
            features, maps = (
                load_volume(paths[number], series=True)
                for paths in (self.inputs.features, self.inputs.noises)
            )
            counted = as_control(features, maps, quality, goal or quality)
            return counted, features.data[..., 0] > 0, load_match(self.inputs.matches[number]).registration

        grid = load_volume(self.inputs.template, series=True).grid
        mean = scales.site_features(
            map(load, np.flatnonzero(used).tolist()), grid, matching.trend_contrasts(covariates)
        )
        left_out = {
            names[number]: f"it correlates with the template at only {similarities[number]:.2f}"
            for number in np.flatnonzero(~used)
        }
        stack = mean.energy.with_data(np.concatenate([mean.energy.data, mean.coverage[..., None]], -1))
        trends = stack.with_data(mean.trends.reshape(*grid.shape, -1))
        summary = {"matched": matching.Demographics.of(covariates), "left_out": left_out, "quality": quality}
        return {
            "features": save_volume(stack, folder / "features.nii.gz"),
            "trends": save_volume(trends, folder / "trends.nii.gz"),
            "summary": write_json(folder / "summary.json", summary),
        }


def load_features(path: str | Path, controls: int, trends: str | Path | None = None) -> SiteFeatures:
    stack = load_volume(path, series=True)
    shape = (*stack.grid.shape, 2, stack.shape[3] - 1)
    slopes = load_volume(trends, series=True).data.reshape(shape) if trends else np.zeros(shape, np.float32)
    return SiteFeatures(stack.with_data(stack.data[..., :-1]), stack.data[..., -1], slopes, controls)


class _ScaleInputs(StepInputs):
    features = File(exists=True, mandatory=True)
    summary = File(exists=True, mandatory=True)
    reference_features = File(exists=True, mandatory=True)
    reference_trends = File(exists=True, mandatory=True)
    reference_summary = File(exists=True, desc="or, for a finished model, its demographics as `settings`")
    site = traits.Str(mandatory=True)


class _ScaleOutputs(TraitedSpec):
    scales = traits.List(File())


class ScaleSite(Step):
    """The scales from a site to what the reference is expected to show at that site's age and sex."""

    input_spec = _ScaleInputs
    output_spec = _ScaleOutputs

    def compute(self, folder: Path) -> dict[str, Any]:
        goal = self.optional("settings") or _matched(self.inputs.reference_summary)
        own = _matched(self.inputs.summary)
        reference = load_features(self.inputs.reference_features, goal.count, self.inputs.reference_trends)
        expected = reference.expected_at(matching.remaining_offsets(own, goal))
        with blaming(f"site {self.inputs.site}"):
            maps = scales.scale_maps(expected, load_features(self.inputs.features, own.count))
        each = enumerate(np.moveaxis(maps.data, -1, 0))
        return {"scales": [save_volume(maps.with_data(m), folder / f"order{2 * n}.nii.gz") for n, m in each]}


def _matched(summary: str) -> matching.Demographics:
    return matching.Demographics(**read_json(summary)["matched"])


def _quality(summary: str) -> Quality:
    return Quality.of(read_json(summary)["quality"])


class _ModelInputs(StepInputs):
    output_dir = traits.Str(mandatory=True)
    template = File(exists=True, mandatory=True)
    trends = traits.List(File(exists=True), desc="of each of the reference's shells, if it is a new site")
    features = traits.List(File(exists=True), mandatory=True, desc="of each new site's shells in turn")
    summaries = traits.List(File(exists=True), mandatory=True, desc="likewise")
    scales = traits.List(traits.List(File(exists=True)), mandatory=True, desc="likewise")
    checks = traits.List(traits.List(File(exists=True)), mandatory=True, desc="for each new site")


class _ModelOutputs(TraitedSpec):
    description = File()
    report = File()


class WriteModel(Step):
    """The model folder and its report. `settings` is the TrainingPlan."""

    input_spec = _ModelInputs
    output_spec = _ModelOutputs

    def compute(self, folder: Path) -> dict[str, Any]:
        plan: TrainingPlan = self.inputs.settings
        sources = {name: plan.earlier / name for name in plan.model.files} if plan.earlier else {}
        sources[rish_model.TEMPLATE] = self.inputs.template
        trends = map(rish_model.trends_name, plan.model.reference.shells)
        sources |= zip(trends, self.optional("trends") or (), strict=False)
        sites = dict(plan.model.sites)
        learned = zip(self.inputs.features, self.inputs.summaries, self.inputs.scales, strict=True)
        for name, checks in zip(plan.controls, self.inputs.checks, strict=True):
            summaries = []
            for further in sites[name].shells:
                sources[rish_model.features_name(sites[name], further)], summary, maps = next(learned)
                sources |= zip(rish_model.scale_names(plan.model, name, further), maps, strict=True)
                summaries.append(summary)
            sites[name] = _completed(sites[name], summaries, checks)
        output_dir = Path(self.inputs.output_dir)
        written = rish_model.write_model(
            replace(plan.model, sites=sites), sources, output_dir / rish_model.FOLDER
        )
        return {"description": written, "report": write_report(written.parent, output_dir)}


def _completed(site: Site, summaries: list[str], checks: list[str]) -> Site:
    summary, *further = summaries
    left_out, means = read_json(summary)["left_out"], [found for path in checks if (found := read_json(path))]
    return replace(
        site,
        controls=tuple(name for name in site.controls if name not in left_out),
        matched=_matched(summary),
        left_out=site.left_out | left_out,
        checks={key: sorted(float(f"{found[key]:.5g}") for found in means) for key in means[0]},
        further=tuple(
            replace(shell, quality=_quality(own)) for shell, own in zip(site.further, further, strict=True)
        ),
        **vars(_quality(summary)),
    )


def write_report(folder: Path, output_dir: Path) -> Path:
    """harmonization.html, from the model folder alone."""
    model = rish_model.read_model(folder)

    def maps(site: str) -> SiteMaps:
        record = model.sites[site]
        features = load_features(folder / rish_model.features_name(record), record.matched.count)
        return features, [load_volume(folder / name) for name in rish_model.scale_names(model, site)]

    picture = load_volume(folder / rish_model.TEMPLATE, series=True)
    page = render_report(model, rish_model.model_id(model), picture, maps)
    return write_text(output_dir / f"{rish_model.FOLDER}.html", page)

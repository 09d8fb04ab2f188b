"""The steps on one scan: its features, its registration, and its harmonized signal."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, TraitedSpec, traits
from numpy.typing import NDArray

from smallvessel.algorithms.diffusion.gradients import Gradients
from smallvessel.algorithms.errors import InputError, blaming
from smallvessel.algorithms.harmonization import rish, template
from smallvessel.algorithms.harmonization.checks import mean_fa_md, white_matter
from smallvessel.algorithms.harmonization.scales import scales_at
from smallvessel.algorithms.harmonization.shells import Quality, ShellScan, applied_blur
from smallvessel.algorithms.harmonization.template import LEAST_SIMILARITY, Match
from smallvessel.algorithms.image.volume import Volume
from smallvessel.algorithms.image.warp import Registration
from smallvessel.interfaces.base import Step, StepInputs
from smallvessel.interfaces.diffusion.regions import load_excluded
from smallvessel.interfaces.io.diffusion_template import load_target
from smallvessel.interfaces.io.files import write_json
from smallvessel.interfaces.io.gradients import load_dwi, save_dwi
from smallvessel.interfaces.io.images import load_mask, load_volume, save_volume
from smallvessel.interfaces.io.rish_model import SiteModel
from smallvessel.interfaces.io.tables import read_json
from smallvessel.interfaces.publishing.findings import Findings

SAME_B = 50


def save_match(match: Match, path: Path) -> Path:
    found = match.registration
    arrays: dict[str, Any] = {"affine": found.affine, "similarity": match.similarity}
    if found.forward is not None and found.inverse is not None:
        arrays |= {"grid": found.forward.affine, "forward": found.forward.data, "inverse": found.inverse.data}
    np.savez(path, **arrays)
    return path


def load_match(path: str | Path) -> Match:
    with np.load(path) as saved:
        fields = [Volume(saved[name], saved["grid"]) for name in ("forward", "inverse") if name in saved]
        return Match(Registration(saved["affine"], *fields), float(saved["similarity"]))


class _ScanInputs(StepInputs):
    dwi = File(exists=True, mandatory=True)
    bval = File(exists=True, mandatory=True)
    bvec = File(exists=True, mandatory=True)
    excluded = File(exists=True, desc="lesions, which count as not scanned")
    mask = File(exists=True, mandatory=True)
    order = traits.Int(mandatory=True, desc="the site's")
    further = traits.Int(desc="the b-value of a further shell, to take in place of the main one")


class _ScanStep(Step):
    def load(self) -> tuple[Volume, Gradients, Volume]:
        dwi, gradients = load_dwi(self.inputs.dwi, self.inputs.bval, self.inputs.bvec)
        mask = load_mask(self.inputs.mask)
        if not mask.grid.matches(dwi.grid):
            raise InputError(
                "it is not on the grid of the DWI", "Preprocess the scan again", self.inputs.mask
            )
        with blaming(self.inputs.bval):
            if (shell := rish.shell_for(gradients, self.optional("further"))).order < self.inputs.order:
                cause = f"{shell.directions} directions are too few for order {self.inputs.order}, the site's"
                raise InputError(cause, "Give scans of another protocol a site of their own")
        return dwi, gradients, mask.with_data(mask.data & ~load_excluded(self, mask.grid))


def _scales_at(paths: Sequence[str], match: Match, mask: Volume) -> NDArray:
    maps = [load_volume(path) for path in paths]
    stack = maps[0].with_data(np.stack([volume.data for volume in maps], -1))
    return scales_at(stack, match.registration, mask)


class _FeatureOutputs(TraitedSpec):
    features = File()
    contrast = File(desc="the channels that are registered")
    pose = File(desc="a match that is only affine")


class ExtractFeatures(_ScanStep):
    """Map the b-value, take the RISH features, and find how the head lay. `settings` is the voxel size."""

    input_spec = _ScanInputs
    output_spec = _FeatureOutputs

    def compute(self, folder: Path) -> dict[str, Any]:
        dwi, gradients, mask = self.load()
        if not np.allclose(dwi.spacing, self.inputs.settings, rtol=0.01):
            cause = f"its voxels are not of {self.inputs.settings:g} mm, as the model's are"
            raise InputError(cause, "Preprocess it with the model's voxel size", self.inputs.dwi)
        dwi, gradients = rish.map_to_common_b(dwi, gradients)
        features = rish.rish_features(dwi, gradients, mask.data, self.inputs.order)
        with blaming(self.inputs.dwi):
            lesions = load_excluded(self, dwi.grid)  # their edge is no rim of the brain
            contrast = template.contrast(features, mask.data | lesions, dwi.data.any(axis=3) & ~lesions)
        pose = Registration(template.find_pose(contrast, load_target()))
        return {
            "features": save_volume(features, folder / "features.nii.gz"),
            "contrast": save_volume(contrast, folder / "contrast.nii.gz"),
            "pose": save_match(Match(pose, 1.0), folder / "pose.npz"),
        }


class _DetailOutputs(TraitedSpec):
    detail = File(desc="a Detail")
    noise = File(desc="the maps of ShellScan.measure")
    features = File(desc="only of a further shell")


class MeasureDetail(_ScanStep):
    """How sharp and how noisy a shell of a training control's scan is."""

    input_spec = _ScanInputs
    output_spec = _DetailOutputs
    revision = 6

    def compute(self, folder: Path) -> dict[str, Any]:
        dwi, gradients, mask = self.load()
        shell = ShellScan(dwi, gradients, mask.data, self.inputs.order, further := self.optional("further"))
        detail, maps = shell.measure()
        return {
            "detail": write_json(folder / "detail.json", detail),
            "noise": save_volume(maps, folder / "noise.nii.gz"),
            "features": save_volume(shell.features, folder / "features.nii.gz") if further else None,
        }


class _RegisterInputs(StepInputs):
    contrast = File(exists=True, mandatory=True)
    pose = File(exists=True, mandatory=True)
    template = File(exists=True, mandatory=True)


class _RegisterOutputs(TraitedSpec):
    match = File()


class RegisterScan(Step):
    """One scan to the template, with ANTs. `settings` is a TemplateSettings."""

    input_spec = _RegisterInputs
    output_spec = _RegisterOutputs
    revision = 2

    def compute(self, folder: Path) -> dict[str, Any]:
        scan, target = (
            load_volume(path, series=True) for path in (self.inputs.contrast, self.inputs.template)
        )
        pose = load_match(self.inputs.pose).registration.affine
        match = template.register_scan(scan, pose, target, self.inputs.settings, folder, self.inputs.seed)
        return {"match": save_match(match, folder / "match.npz")}


class _ScaledInputs(_ScanInputs):
    match = File(exists=True, desc="not needed where every scale is 1")
    scales = traits.List(File(exists=True), mandatory=True)


class _HarmonizedOutputs(TraitedSpec):
    dwi = File()
    bval = File()
    bvec = File()
    findings = File()


class HarmonizeScan(_ScanStep):
    """The b0s and one shell, as the reference would give them at b = 1000. `settings` is a SiteModel."""

    input_spec = _ScaledInputs
    output_spec = _HarmonizedOutputs
    revision = 3

    def compute(self, folder: Path) -> dict[str, Any]:
        site: SiteModel = self.inputs.settings
        dwi, gradients, mask = self.load()
        shell, similarity = ShellScan(dwi, gradients, mask.data, self.inputs.order), None
        dwi = shell.dwi
        if site.site != site.reference_site:
            match = load_match(self.inputs.match)
            scales, similarity = _scales_at(self.inputs.scales, match, mask), match.similarity
            dwi = shell.scaled(scales, site.blur, site.mean_filter)
        findings = _findings(site, shell.protocol, similarity)
        return {**save_dwi(dwi, shell.gradients, folder), "findings": findings.save(folder / "findings.json")}


class _ShellsInputs(_ScanInputs):
    harmonized = File(exists=True, mandatory=True, desc="the b0s and the main shell, from HarmonizeScan")
    match = File(exists=True, desc="not needed where every scale is 1")
    scales = traits.List(traits.List(File(exists=True)), mandatory=True, desc="of each further shell")


class HarmonizeShells(_ScanStep):
    """The b0s and every shell that the sites share, in the scan's order. `settings` is a SiteModel."""

    input_spec = _ShellsInputs
    output_spec = _HarmonizedOutputs
    revision = 3

    def compute(self, folder: Path) -> dict[str, Any]:
        site: SiteModel = self.inputs.settings
        dwi, gradients, mask = self.load()
        main, findings = rish.choose_shell(gradients), Findings()
        data, bvals = dwi.data.astype(np.float32), np.where(gradients.is_b0, 0, np.nan)
        bvals[main.volumes] = rish.COMMON_B
        data[..., np.isfinite(bvals)] = load_volume(self.inputs.harmonized, series=True).data
        lacking = []
        for further, paths in zip(site.further, self.inputs.scales, strict=True):
            if not (found := main.further_at(further.b)) or found.order < further.order:
                lacking.append(str(further.b))
                continue
            shell = ShellScan(dwi, gradients, mask.data, further.order, further.b)
            signal = shell.dwi
            if site.site != site.reference_site:
                scales = _scales_at(paths, load_match(self.inputs.match), mask)
                signal = shell.scaled(scales, further.quality.blur, further.quality.mean_filter)
            data[..., found.volumes], bvals[found.volumes] = (
                signal.data[..., ~shell.gradients.is_b0],
                further.b,
            )
        if lacking:
            findings.flags["harmonization_shells"] = (
                f"The controls of site {site.site} had a shell near b = {', '.join(lacking)} that this scan "
                "lacks, or has with too few directions. desc-harmonizedshells_dwi is without it."
            )
        kept = np.isfinite(bvals)
        table = Gradients(bvals[kept], gradients.directions[kept])
        files = save_dwi(dwi.with_data(data[..., kept]), table, folder)
        return {**files, "findings": findings.save(folder / "findings.json")}


def _findings(site: SiteModel, shell: rish.Protocol, similarity: float | None) -> Findings:
    findings = Findings(markers={"harmonization_template_correlation": similarity})
    findings.details["harmonization"] = {
        "site": site.site,
        "site_column": site.site_column,
        "reference_site": site.reference_site,
        "model_id": site.model_id,
        "b_value": round(shell.b),
        "highest_order": 2 * len(site.scales) - 2,
    }
    findings.methods.append(
        "The signal was mapped to b = 1000 s/mm² and harmonized across scanners by scaling its "
        "rotation-invariant spherical harmonic features (Karayumak et al., 2019; de Brito Robalo et al., "
        "2021), learned from matched controls in a template built with ANTs (Avants et al., 2010)."
    )
    if weight := applied_blur(site.blur, site.mean_filter):
        verb = "blurred" if weight > 0 else "sharpened"
        findings.methods.append(
            f"The features were first {verb} to the reference site's effective resolution."
        )
    if site.mean_filter:
        matched = "resolution" + ", noise" * bool(site.mean_filter.noise) + " and effective b-value"
        findings.methods.append(f"The mean signal was given the reference site's {matched}.")
    shared = [found.b for further in site.further if (found := shell.further_at(further.b))]
    if shell.dropped:
        fates = [
            f"b = {', '.join(f'{b:.0f}' for b in values)} {fate}"
            for values, fate in (
                (shared, "is harmonized in desc-harmonizedshells_dwi"),
                ([b for b in shell.dropped if b not in shared], "was dropped"),
            )
            if values
        ]
        findings.notes.append(f"Harmonized results use b = {shell.b:.0f} alone; {'; '.join(fates)}.")
    if min(abs(shell.b - b) for b in site.b_values) > SAME_B:
        findings.flags["harmonization_protocol"] = (
            f"This scan has b = {shell.b:.0f}, which no training control of site {site.site} had. If its "
            "protocol differs in more than that, it needs a site of its own."
        )
    if similarity is not None and similarity < LEAST_SIMILARITY:
        findings.flags["harmonization_registration"] = (
            f"The scan correlates with the model's template at only {similarity:.2f}, so the scales may lie "
            "in the wrong places."
        )
    if site.too_few_controls:
        findings.flags["harmonization_few_controls"] = (
            f"The scales of site {site.site} come from too few controls, and hold differences between people."
        )
    if site.sloppy:
        findings.flags["harmonization_sloppy"] = "The model was trained with --sloppy, for trials only."
    return findings


class _CheckInputs(_ScaledInputs):
    summary = File(exists=True, mandatory=True, desc="the site's")
    template = File(exists=True, mandatory=True)


class _CheckOutputs(TraitedSpec):
    check = File()


class CheckControl(_ScanStep):
    """A training control's mean FA and MD in the template's white matter, before and after."""

    input_spec = _CheckInputs
    output_spec = _CheckOutputs
    revision = 4

    def compute(self, folder: Path) -> dict[str, Any]:
        match, means = load_match(self.inputs.match), {}
        if match.similarity >= LEAST_SIMILARITY:
            dwi, gradients, mask = self.load()
            white = white_matter(load_volume(self.inputs.template, series=True))
            region = match.registration.to_moving(dwi.grid).pull(white, dwi.grid, order=0).data & mask.data
            means["fa_before"], means["md_before"] = mean_fa_md(dwi, gradients, region)
            shell = ShellScan(dwi, gradients, mask.data, self.inputs.order)
            site = Quality.of(read_json(self.inputs.summary)["quality"])
            dwi = shell.scaled(_scales_at(self.inputs.scales, match, mask), site.blur, site.mean_filter)
            means["fa_after"], means["md_after"] = mean_fa_md(dwi, shell.gradients, region)
        return {"check": write_json(folder / "check.json", means)}

"""The first steps on raw DWI: reading, checking the b-vectors, and the optional denoising."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, traits

from smallvessel.algorithms.diffusion.denoising import denoise, remove_gibbs
from smallvessel.algorithms.diffusion.gradient_check import AxisError, suspected_axis_error
from smallvessel.algorithms.diffusion.gradients import Gradients, count_directions, determine_a_tensor
from smallvessel.algorithms.diffusion.masking import brain_mask, crop_to_brain
from smallvessel.algorithms.diffusion.series import Series
from smallvessel.algorithms.diffusion.tensor import fit_tensor
from smallvessel.algorithms.errors import blaming
from smallvessel.algorithms.kernels import in_order
from smallvessel.interfaces.base import Step, StepInputs
from smallvessel.interfaces.io.dwi_runs import (
    LEAST_OVERLAP,
    DwiRun,
    RunHeader,
    check_runs,
    group_headers,
    load_series,
    read_headers,
)
from smallvessel.interfaces.io.dwi_series import (
    SeriesInputs,
    SeriesOutputs,
    read_series,
    write_series,
)
from smallvessel.interfaces.publishing.findings import Findings

_AXIS_ERROR = "have a flipped or swapped axis"


class _ReadInputs(StepInputs):
    runs = traits.List(traits.Instance(DwiRun), mandatory=True)
    fieldmaps = traits.List(traits.Instance(DwiRun), usedefault=True, desc="EPI images from fmap/")
    files = traits.List(File(exists=True), desc="the files of both, so that a change to one is noticed")


class _ReadOutputs(SeriesOutputs):
    reversed_b0 = traits.List(File(), desc="a series of b0s alone, encoded against the first series")


class ReadSeries(Step):
    """Read a session's runs, and join those that were acquired alike."""

    input_spec = _ReadInputs
    output_spec = _ReadOutputs
    revision = 3

    def compute(self, folder: Path) -> dict[str, Any]:
        gradients = check_runs(self.inputs.runs, self.inputs.fieldmaps)
        headers, count = read_headers(self.inputs.runs, self.inputs.fieldmaps), len(self.inputs.runs)
        groups = group_headers(headers[:count])
        weighted = [group for group in groups if not all(h.gradients.is_b0.all() for h in group)]
        all_series = []
        for group in weighted:
            with blaming(group[0].run.image):
                all_series.append(crop_to_brain(load_series(group)))
        findings = _header_findings([header for group in weighted for header in group])
        findings.markers["dwi_directions"] = count_directions(gradients.directions[~gradients.is_b0])

        if conflicts := [header.conflict for header in headers if header.conflict]:
            findings.flags["phase_encoding_conflict"] = " ".join([*conflicts, "Correct whichever is wrong."])

        reverse = None
        for group in [*groups[len(weighted) :], *([header] for header in headers[count:])]:
            if reason := _why_no_reverse(group[0], weighted[0][0]):
                findings.notes.append(f"{Path(group[0].run.image).name} was not used: {reason}.")
            else:
                reverse = write_series([load_series(group)], folder, "reversed")
                break
        return {
            "series": write_series(all_series, folder),
            "reversed_b0": reverse,
            "findings": findings.save(folder / "findings.json"),
        }


def _why_no_reverse(other: RunHeader, dwi: RunHeader) -> str:
    if not (dwi.phase and other.phase and other.phase.opposes(dwi.phase)):
        return "its phase encoding is not known to be the reverse of the DWI's"
    if not other.kept.any():
        return "it has no b0"
    return "it shows another part of the head" * (dwi.share_within(other) < LEAST_OVERLAP)


def _header_findings(headers: list[RunHeader]) -> Findings:
    findings = Findings()
    findings.markers["dwi_preprocessing"] = "derivatives" if headers[0].run.corrected else "smallvessel"
    for header in headers:
        if derived := int((~header.kept).sum()):
            name = Path(header.run.image).name
            findings.notes.append(f"{name}: {derived} derived volume(s), with no direction, were left out.")
    if len(headers) > 1:
        findings.notes.append(f"The session's {len(headers)} DWI runs were joined into one scan.")
    if uneven := [Path(header.run.image).name for header in headers if header.uneven_lengths]:
        findings.flags["bvec_lengths"] = (
            f"The b-vectors of {', '.join(uneven)} differ in length and were normalised. If their lengths "
            "stand for lower b-values, diffusivities are wrong until you write those in the .bval file."
        )
    return findings


class CheckGradients(Step):
    """Warn of a flipped or swapped b-vector axis. `settings` is True to correct it too."""

    input_spec = SeriesInputs
    output_spec = SeriesOutputs

    def compute(self, folder: Path) -> dict[str, Any]:
        all_series, findings, doubts = read_series(self.inputs.series), Findings(), []
        for number, series in enumerate(all_series):
            if (error := _axis_error(series)) is None:
                continue
            message = (
                f"The b-vectors of {series.name} {_AXIS_ERROR}: "
                f"the fibres line up only if the rows x, y, z are read as {error.rows}."
            )
            if self.optional("settings"):
                table = Gradients(series.gradients.bvals, series.gradients.directions @ error.correction.T)
                all_series[number] = replace(series, gradients=table)
                findings.notes.append(f"{message} They were read that way.")
            else:
                doubts.append(message)
        if doubts:
            remedy = "Tracts and network measures are wrong until you correct the file or pass --fix-bvecs."
            findings.flags["bvec_axes"] = " ".join([*doubts, remedy])
        return {
            "series": write_series(all_series, folder),
            "findings": findings.save(folder / "findings.json"),
        }


def found_axis_error(findings: Findings) -> bool:
    """Whether `CheckGradients` saw one, corrected or not."""
    return any(_AXIS_ERROR in text for text in (*findings.notes, *findings.flags.values()))


def _axis_error(series: Series) -> AxisError | None:
    if not determine_a_tensor(series.gradients.directions[~series.gradients.is_b0]):
        return None
    mask = brain_mask(series.mean_b0(), series.mean_weighted())
    maps = fit_tensor(series.dwi, series.gradients, mask, robust=False)
    return suspected_axis_error(maps, mask, np.eye(3) if series.bvec_axes is None else series.bvec_axes)


class Denoise(Step):
    input_spec = SeriesInputs
    output_spec = SeriesOutputs

    def compute(self, folder: Path) -> dict[str, Any]:
        cleaned = list(in_order(denoise, read_series(self.inputs.series), self.inputs.num_threads))
        findings = Findings(methods=["The DWI was denoised by MP-PCA (Veraart et al., 2016) in DIPY."])
        return {"series": write_series(cleaned, folder), "findings": findings.save(folder / "findings.json")}


class RemoveGibbs(Step):
    input_spec = SeriesInputs
    output_spec = SeriesOutputs

    def compute(self, folder: Path) -> dict[str, Any]:
        cleaned = list(in_order(remove_gibbs, read_series(self.inputs.series), self.inputs.num_threads))
        findings = Findings(methods=["Gibbs ringing was removed (Kellner et al., 2016) with DIPY."])
        return {"series": write_series(cleaned, folder), "findings": findings.save(folder / "findings.json")}

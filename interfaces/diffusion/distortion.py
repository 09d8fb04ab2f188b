"""Estimating susceptibility distortion, and the one resampling that applies all corrections."""

import json
from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, TraitedSpec, traits
from numpy.typing import NDArray

from smallvessel.algorithms.diffusion.anatomy_link import rough_rigid
from smallvessel.algorithms.diffusion.masking import brain_mask
from smallvessel.algorithms.diffusion.resampling import resample_series
from smallvessel.algorithms.diffusion.series import Series
from smallvessel.algorithms.diffusion.susceptibility import field_from_pair, field_from_t1w, near_brain
from smallvessel.algorithms.diffusion.tensor import fit_tensor
from smallvessel.algorithms.image.resample import resample
from smallvessel.algorithms.image.volume import Volume
from smallvessel.interfaces.base import Step
from smallvessel.interfaces.diffusion.fieldmaps import field_from_maps
from smallvessel.interfaces.io.diffusion_template import load_target
from smallvessel.interfaces.io.dwi_series import SeriesInputs, read_series
from smallvessel.interfaces.io.fieldmaps import Fieldmap
from smallvessel.interfaces.io.files import write_json
from smallvessel.interfaces.io.gradients import save_dwi
from smallvessel.interfaces.io.images import load_mask, load_stored, load_volume, load_warp, save_volume
from smallvessel.interfaces.publishing.findings import Findings

_METHODS = {
    "reversed": "Susceptibility distortion was estimated from b0 images of opposite phase encoding "
    "(after Ruthotto et al., 2012).",
    "fieldmap": "Susceptibility distortion was computed from a gradient-echo field map, aligned to the "
    "DWI by its magnitude image.",
    "t1w": "Susceptibility distortion was estimated by registration to the T1w "
    "along the phase-encoding axis.",
}
_NOTHING_TO_GO_BY = "there is no reversed scan, no usable field map and no T1w"


class _FieldInputs(SeriesInputs):
    reversed_b0 = traits.List(File(exists=True), desc="from ReadSeries")
    fieldmaps = traits.List(traits.Instance(Fieldmap), usedefault=True, desc="gradient-echo, the best first")
    files = traits.List(File(exists=True), desc="theirs, so that a change to one is noticed")
    t1w = File(exists=True, desc="bias-corrected")
    anatomy_mask = File(exists=True)
    anatomy_to_template = File(exists=True)


class _FieldOutputs(TraitedSpec):
    field = File(desc="displacement in mm along the first series' phase encoding; unset if there is none")
    poses = File(desc="the rigid matrix from the first series to its reverse")
    findings = File()


class EstimateDistortion(Step):
    """From a reversed pair, else a field map, else against the T1w. `settings` is True for a sloppy fit."""

    input_spec = _FieldInputs
    output_spec = _FieldOutputs
    revision = 3

    def compute(self, folder: Path) -> dict[str, Any]:
        all_series = read_series(self.inputs.series)
        first, fieldmaps = all_series[0], self.inputs.fieldmaps
        candidates = all_series + (
            read_series(self.inputs.reversed_b0) if self.optional("reversed_b0") else []
        )
        phase = first.phase
        opposite = [n for n, s in enumerate(candidates) if phase and s.phase and s.phase.opposes(phase)]
        findings = Findings(markers={"dwi_distortion_correction": "none", "dwi_distortion_p95_mm": None})
        if phase is None or opposite:
            reason = (
                "a reversed scan comes first" if opposite else f"{first.name} has no PhaseEncodingDirection"
            )
            findings.notes += [f"{fieldmap.name} was not used: {reason}." for fieldmap in fieldmaps]
        if phase is None:
            return _uncorrected("the sidecar gives no PhaseEncodingDirection", findings, folder)
        if not (opposite or fieldmaps or self.optional("t1w")):
            return _uncorrected(_NOTHING_TO_GO_BY, findings, folder)

        b0, weighted, sloppy = first.mean_b0(), first.mean_weighted(), bool(self.optional("settings"))
        mask, poses = brain_mask(b0, weighted), {}
        if opposite:
            route, other = "reversed", candidates[opposite[0]]
            shift = other.phase.shift_like(phase) if other.phase else None
            assert shift is not None  # opposite encodings have signs
            field, poses[opposite[0]] = field_from_pair(
                b0, other.mean_b0(), mask, phase.direction, shift, sloppy
            )
        elif mapped := field_from_maps(fieldmaps, first, [b0, weighted], mask, findings):
            route, field = "fieldmap", mapped
        elif self.optional("t1w"):
            t1w, brain = near_brain(load_volume(self.inputs.t1w), load_mask(self.inputs.anatomy_mask))
            start = self._start(first, mask)
            route, field = (
                "t1w",
                field_from_t1w([b0, weighted], t1w, brain, phase.direction, start, sloppy)[0],
            )
        else:
            return _uncorrected(_NOTHING_TO_GO_BY, findings, folder)
        shifts = resample(field, b0.grid, extend=True).data[mask]
        findings.markers["dwi_distortion_correction"] = route
        findings.markers["dwi_distortion_p95_mm"] = np.percentile(np.abs(shifts - np.median(shifts)), 95)
        findings.methods.append(_METHODS[route])
        if left := [s.name for s in all_series if s.phase is None or s.phase.shift_like(phase) is None]:
            findings.flags["dwi_mixed_distortion"] = (
                f"{', '.join(left)} kept its distortion, unlike the other runs: its sidecar or theirs "
                "lacks PhaseEncodingDirection."
            )
        return {
            "field": save_volume(field, folder / "field.nii.gz"),
            "poses": write_json(folder / "poses.json", poses),
            "findings": findings.save(folder / "findings.json"),
        }

    def _start(self, series: Series, mask: NDArray) -> NDArray:
        maps = fit_tensor(series.dwi, series.gradients, mask, robust=False)
        warp = load_warp(self.inputs.anatomy_to_template)
        return rough_rigid(maps, mask, np.ones(mask.shape, bool), load_target(), warp)


def _uncorrected(reason: str, findings: Findings, folder: Path) -> dict[str, Any]:
    findings.notes.append(f"Susceptibility distortion was not corrected: {reason}.")
    return {"findings": findings.save(folder / "findings.json")}


class _ResampleInputs(SeriesInputs):
    field = File(exists=True)
    poses = File(exists=True)


class _ResampleOutputs(TraitedSpec):
    dwi = File()
    bval = File()
    bvec = File()
    mask = File()
    scanned = File(desc="the field of view")
    findings = File()


class ResampleDwi(Step):
    """Apply all corrections, join the series and mask the brain. `settings` is the voxel size in mm."""

    input_spec = _ResampleInputs
    output_spec = _ResampleOutputs

    def compute(self, folder: Path) -> dict[str, Any]:
        all_series, field, poses = read_series(self.inputs.series), None, {}
        if self.optional("field"):
            field = load_stored(self.inputs.field)
            poses = {
                int(n): np.array(pose) for n, pose in json.loads(Path(self.inputs.poses).read_text()).items()
            }
        voxel_mm = self.inputs.settings
        scan = resample_series(
            all_series, voxel_mm, field=field, poses=poses, threads=self.inputs.num_threads
        )
        findings = Findings(
            methods=[f"The DWI was resampled once, to {voxel_mm:g} mm, with cubic B-splines."]
        )
        phases = [series.phase for series in all_series if series.phase]
        if field is None and any(
            abs(p.direction @ phases[0].direction) < 0.9 or p.opposes(phases[0]) for p in phases
        ):
            findings.flags["dwi_mixed_distortion"] = (
                "Runs with different phase encodings were joined without correcting their distortions."
            )
        return {
            **save_dwi(_rounded(scan.dwi), scan.gradients, folder),
            "mask": save_volume(scan.dwi.with_data(scan.mask), folder / "mask.nii.gz"),
            "scanned": save_volume(scan.dwi.with_data(scan.scanned), folder / "scanned.nii.gz"),
            "findings": findings.save(folder / "findings.json"),
        }


def _rounded(dwi: Volume) -> Volume:
    """Keep four digits, in place: far more than the noise allows, and the file shrinks by a third."""
    bits = dwi.data.view(np.uint32)
    bits += np.uint32(1 << 10)
    bits &= np.uint32(0xFFFFF800)
    return dwi

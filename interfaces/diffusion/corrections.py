"""Estimating motion, eddy currents and drift. Nothing is resampled yet."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File

from smallvessel.algorithms.diffusion.alignment import LEVER_MM
from smallvessel.algorithms.diffusion.drift import estimate_drift
from smallvessel.algorithms.diffusion.motion import Motion, correct_motion
from smallvessel.interfaces.base import Step
from smallvessel.interfaces.io.dwi_series import (
    SeriesInputs,
    SeriesOutputs,
    read_series,
    write_series,
)
from smallvessel.interfaces.io.tables import write_tsv
from smallvessel.interfaces.publishing.findings import Findings

MUCH_MOTION_MM = 2.0
MANY_DROPOUTS_PERCENT = 5.0


class _MotionOutputs(SeriesOutputs):
    table = File(desc="a row for each volume")


class CorrectMotion(Step):
    """Motion, eddy currents and slice dropout. `settings` is True for a sloppy fit."""

    input_spec = SeriesInputs
    output_spec = _MotionOutputs

    def compute(self, folder: Path) -> dict[str, Any]:
        sloppy, threads = bool(self.optional("settings")), self.inputs.num_threads
        motions = [correct_motion(s, sloppy=sloppy, threads=threads) for s in read_series(self.inputs.series)]
        steps = np.concatenate([motion.steps_mm for motion in motions])
        dropouts = 100 * sum(m.dropouts.sum() for m in motions) / sum(m.weighted_slices for m in motions)
        findings = Findings(
            markers={
                "dwi_motion_mean_mm": steps.mean(),
                "dwi_motion_max_mm": steps.max(),
                "dwi_outlier_slices_percent": dropouts,
            },
            methods=[
                "Head motion and linear eddy currents were corrected by registering each volume to its "
                "prediction from the others (after Andersson and Sotiropoulos, 2016); the b-vectors were "
                "rotated (Leemans and Jones, 2009), and slices with signal dropout were replaced."
            ],
        )
        if steps.mean() > MUCH_MOTION_MM:
            findings.flags["dwi_motion"] = (
                f"The brain moved by {steps.mean():.1f} mm from one volume to the next, on average."
            )
        if dropouts > MANY_DROPOUTS_PERCENT:
            findings.flags["dwi_dropout"] = f"{dropouts:.1f}% of the slices lost signal and were replaced."
        if any(motion.series.phase is None for motion in motions):
            findings.notes.append(
                "The phase-encoding axis is unknown, so eddy currents were fitted along all axes."
            )
        return {
            "series": write_series([motion.series for motion in motions], folder),
            "table": write_tsv(folder / "motion.tsv", [row for motion in motions for row in _rows(motion)]),
            "findings": findings.save(folder / "findings.json"),
        }


def _rows(motion: Motion) -> list[dict[str, Any]]:
    rows = []
    for index, parameters in enumerate(motion.parameters):
        pose = np.round([*parameters[:3], *(parameters[3:6] / LEVER_MM)], 6) + 0.0
        names = (f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz")
        rows.append(
            {
                "bval": motion.series.gradients.bvals[index],
                **dict(zip(names, pose, strict=True)),
                "framewise_displacement": round(motion.steps_mm[index - 1], 4) if index else None,
                "eddy_displacement": round(float(np.linalg.norm(parameters[6:])), 4),
                "outlier_slices": motion.dropouts[index].sum(),
            }
        )
    return rows


class CorrectDrift(Step):
    input_spec = SeriesInputs
    output_spec = SeriesOutputs

    def compute(self, folder: Path) -> dict[str, Any]:
        all_series = read_series(self.inputs.series)
        drifts = [estimate_drift(series) for series in all_series]
        known = [drift.percent for drift in drifts if drift.percent is not None]
        findings = Findings(markers={"dwi_drift_percent": max(known, key=abs) if known else None})
        if known:
            findings.methods.append("Signal drift was corrected (Vos et al., 2017).")
        else:
            findings.notes.append(
                "Signal drift was not corrected: that needs b0 volumes across the scan, "
                "or a steady shell of 20 volumes."
            )
        scaled = [
            replace(series, gains=drift.gains) for series, drift in zip(all_series, drifts, strict=True)
        ]
        return {"series": write_series(scaled, folder), "findings": findings.save(folder / "findings.json")}

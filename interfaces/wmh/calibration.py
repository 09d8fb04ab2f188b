"""`smallvessel-tools calibrate`, from labelled scans to a table, a verdict and a config file."""

import json
from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from smallvessel.algorithms.cnn.segment import segment_regions, segment_wmh
from smallvessel.algorithms.errors import InputError, blaming
from smallvessel.algorithms.wmh.calibration import (
    DEFAULT,
    MIN_SIZES_MM3,
    STRICTNESSES,
    Agreement,
    Choice,
    agreement,
    choose,
    leave_one_out,
    limits_of_agreement,
)
from smallvessel.algorithms.wmh.scores import LESION
from smallvessel.interfaces.io.wmh_model import check_model, model_folder
from smallvessel.interfaces.wmh.evaluation import labelled_scans
from smallvessel.resources.model import shipped_versions

_FEW_SCANS = 5
_POOR_DICE = 0.3
_LITTLE_KNOWN = {
    1: "One scan cannot show whether these settings suit any other: they fit it by construction, and no "
    "scan is left to test them on.",
    2: "Two scans show very little: each is tested with settings that come from a single other scan, and "
    "there are no limits of agreement.",
}


@dataclass(frozen=True)
class Calibration:
    options: dict[str, str | float]  # of the app, by name
    rows: list[dict]  # one for each scan
    summary: list[str]
    warnings: list[str]

    def config(self) -> list[str]:
        """The lines of a TOML file."""
        remarks = [f"# {line}" for line in self.summary]
        values = [f"{name} = {json.dumps(value, ensure_ascii=False)}" for name, value in self.options.items()]
        return [*remarks, *values]


def calibrate(
    flairs: Path, masks: Path, model: Path | None, subjects: Collection[str], progress: Callable[[str], None]
) -> Calibration:
    """Segment every labelled scan once, and choose the settings on all and on all but one."""
    loaded = check_model(model)
    # Reading takes a moment and segmenting a minute, so every pair is checked first.
    if not sum((truth.data == LESION).any() for *_, truth in labelled_scans(flairs, masks, subjects)):
        raise InputError("no mask marks a lesion", "Give masks in which 1 is WMH", masks)
    scans = {}
    for name, file, flair, truth in labelled_scans(flairs, masks, subjects):
        progress(name)
        with blaming(file):
            probability = segment_wmh(flair, segment_regions(flair, loaded), loaded)
        scans[name] = agreement(probability.data, loaded.threshold, truth)
    # The settings hold for these weights and this method alone, so the file names both.
    pinned = loaded.version if loaded.version in shipped_versions() else str(model_folder(model).absolute())
    return summarise(scans, {"wmh_method": "cnn", "wmh_model": pinned})


def summarise(scans: dict[str, Agreement], options: dict[str, str | float]) -> Calibration:
    """The chosen settings beside `options`, and how far they can be trusted."""
    scores = list(scans.values())
    chosen = choose(scores)
    rows = [
        {"scan": name, "reference_ml": round(scan.reference_ml, 3)}
        | _columns("default", scan, DEFAULT)
        | _columns("calibrated", scan, chosen)
        for name, scan in scans.items()
    ]
    strictness, size = _values(chosen)
    summary = [f"Strictness {strictness:g} and least lesion size {size:g} mm³, from {len(scans)} scan(s)."]
    if len(scans) > 1:
        choices = leave_one_out(scores)
        for row, scan, choice in zip(rows, scores, choices, strict=True):
            row |= dict(zip(("left_out_strictness", "left_out_min_size_mm3"), _values(choice), strict=True))
            row |= _columns("left_out", scan, choice)
        summary += _left_out(rows, [s.log_ratio[choice] for s, choice in zip(scores, choices, strict=True)])
    options = options | {"wmh_strictness": strictness, "wmh_min_size": size}
    return Calibration(options, rows, summary, _warnings(scans, chosen))


def _values(choice: Choice) -> tuple[float, float]:
    return float(STRICTNESSES[choice[0]]), float(MIN_SIZES_MM3[choice[1]])


def _columns(prefix: str, scan: Agreement, choice: Choice) -> dict[str, float]:
    volume = scan.volume_ml[choice]
    error = 100 * (volume / scan.reference_ml - 1) if scan.reference_ml else np.nan
    scores = {"ml": volume, "error_percent": error, "dice": scan.dice[choice], "f1": scan.lesion_f1[choice]}
    return {f"{prefix}_{name}": round(float(value), 3) for name, value in scores.items()}


def _left_out(rows: list[dict], log_ratios: list[float]) -> list[str]:
    def scores(prefix: str) -> str:
        error, dice, f1 = (
            [abs(row[f"{prefix}_{name}"]) for row in rows] for name in ("error_percent", "dice", "f1")
        )
        return (
            f"median volume error {np.nanmedian(error):.0f}%, mean Dice {np.nanmean(dice):.2f}, "
            f"mean lesion F1 {np.nanmean(f1):.2f}."
        )

    lines = [f"By default: {scores('default')}", f"Each scan left out in turn: {scores('left_out')}"]
    if len(rows) > 2:
        low, high = limits_of_agreement(log_ratios)
        lines.append(f"Expect a new scan's volume to be {low:.2f} to {high:.2f} times the raters' (95%).")
    return lines


def _warnings(scans: dict[str, Agreement], chosen: Choice) -> list[str]:
    warnings = []
    if len(scans) < _FEW_SCANS:
        few = _LITTLE_KNOWN.get(len(scans), f"{len(scans)} scans give only a rough calibration.")
        warnings.append(f"{few} Label at least {_FEW_SCANS}, with small and large lesion loads.")
    if chosen[0] in (0, len(STRICTNESSES) - 1):
        warnings.append("No strictness reaches the raters' volumes. Fine-tune with smallvessel-tools train.")
    if poor := [name for name, scan in scans.items() if scan.dice.max() < _POOR_DICE]:
        warnings.append(
            f"No setting gives a Dice of {_POOR_DICE} on {', '.join(poor)}. Check that the mask is of that "
            "FLAIR: equal volumes mean little if the lesions differ."
        )
    return warnings

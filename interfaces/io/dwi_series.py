"""Series in the work folder: a small table, and one array for each series that later steps share."""

import json
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, TraitedSpec, traits

from smallvessel.algorithms.diffusion.gradients import Gradients
from smallvessel.algorithms.diffusion.series import PhaseEncoding, Series
from smallvessel.algorithms.image.volume import Volume
from smallvessel.interfaces.base import StepInputs
from smallvessel.interfaces.io.files import write_json


class SeriesInputs(StepInputs):
    series = traits.List(File(exists=True), mandatory=True, desc="from write_series")


class SeriesOutputs(TraitedSpec):
    series = traits.List(File())
    findings = File()


def write_series(all_series: Sequence[Series], folder: Path, stem: str = "series") -> list[Path]:
    """The table, then the arrays. An array that `read_series` gave is not written a second time."""
    records, arrays = [], []
    for number, series in enumerate(all_series):
        record = {field.name: getattr(series, field.name) for field in fields(series)}
        records.append(record | {"dwi": series.dwi.affine})
        mapped = series.dwi.data.base
        if isinstance(mapped, np.memmap) and mapped.shape == series.dwi.shape:
            arrays.append(Path(str(mapped.filename)))
        else:
            arrays.append(folder / f"{stem}{number}.npy")
            np.save(arrays[-1], series.dwi.data)
    return [write_json(folder / f"{stem}.json", records), *arrays]


def read_series(files: Sequence[str | Path]) -> list[Series]:
    """The voxels are mapped read-only."""
    all_series = []
    for stored, array in zip(json.loads(Path(files[0]).read_text(encoding="utf-8")), files[1:], strict=True):
        record = _with_arrays(stored)
        record["dwi"] = Volume(np.asarray(np.load(array, mmap_mode="r")), record["dwi"])
        record["gradients"] = Gradients(**_with_arrays(record["gradients"]))
        record["phase"] = record["phase"] and PhaseEncoding(**_with_arrays(record["phase"]))
        all_series.append(Series(**record))
    return all_series


def _with_arrays(record: dict[str, Any]) -> dict[str, Any]:
    return {name: np.array(value) if isinstance(value, list) else value for name, value in record.items()}

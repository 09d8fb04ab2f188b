"""Gradient-echo field maps: a phase difference, two phases, or a map in Hz."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.diffusion.fieldmap import (
    MeasuredField,
    field_from_hz,
    field_from_phase,
    head_mask,
)
from smallvessel.algorithms.diffusion.masking import SMALLEST_BRAIN_ML
from smallvessel.algorithms.diffusion.unwrapping import TURN, to_radians
from smallvessel.algorithms.image.resample import resample
from smallvessel.algorithms.image.volume import Volume
from smallvessel.interfaces.io.images import load_volume
from smallvessel.interfaces.io.phase_encoding import positive_number

_HZ_PER_UNIT = {"hz": 1.0, "rad/s": 1 / TURN, "t": 42.577e6, "tesla": 42.577e6}
_LONGEST_ECHO_S = 0.2
_MAGNITUDES = ("magnitude1", "magnitude", "magnitude2")


class UnusableFieldmapError(Exception):
    """Its text says why. The next best correction runs instead."""


@dataclass(frozen=True)
class Fieldmap:
    """The files of one acquisition, and their sidecars' content, by BIDS suffix."""

    images: dict[str, str]
    metadata: dict[str, dict[str, Any]]

    @property
    def name(self) -> str:
        maps = [path for suffix, path in sorted(self.images.items()) if suffix not in _MAGNITUDES]
        return Path((maps or list(self.images.values()))[0]).name


def load_field(fieldmap: Fieldmap) -> MeasuredField:
    images = fieldmap.images
    if "fieldmap" in images:
        scale, stored = _hz_per_unit(fieldmap), load_volume(images["fieldmap"])
        return field_from_hz(stored.data * scale, *_head(fieldmap, stored))
    if "phasediff" in images:
        times = [_echo_time(fieldmap, "phasediff", key) for key in ("EchoTime1", "EchoTime2")]
        stored = load_volume(images["phasediff"])
        radians, gap = _radians(fieldmap, "phasediff", stored), abs(times[1] - times[0])
    elif "phase1" in images and "phase2" in images:
        times = [_echo_time(fieldmap, suffix, "EchoTime") for suffix in ("phase1", "phase2")]
        stored, second = load_volume(images["phase1"]), load_volume(images["phase2"])
        if not stored.grid.matches(second.grid):
            raise UnusableFieldmapError("its two phase images lie on different grids")
        radians = _radians(fieldmap, "phase2", second) - _radians(fieldmap, "phase1", stored)
        gap = times[1] - times[0]
    else:
        raise UnusableFieldmapError("it needs a _phasediff, a _phase1 and a _phase2, or a _fieldmap image")
    if abs(gap) < 1e-5:
        raise UnusableFieldmapError("its sidecars give both echoes the same EchoTime")
    return field_from_phase(radians, *_head(fieldmap, stored), gap)


def _echo_time(fieldmap: Fieldmap, suffix: str, key: str) -> float:
    time = positive_number(fieldmap.metadata[suffix].get(key))
    if not time:
        raise UnusableFieldmapError(f"the sidecar of its {suffix} image lacks {key}")
    if time > _LONGEST_ECHO_S:
        raise UnusableFieldmapError(f"its {key} is {time:g}, and BIDS wants seconds")
    return time


def _hz_per_unit(fieldmap: Fieldmap) -> float:
    units = str(fieldmap.metadata["fieldmap"].get("Units") or "").strip()
    if units.lower() not in _HZ_PER_UNIT:
        found = f"gives Units as {units!r}" if units else "lacks Units"
        raise UnusableFieldmapError(f"its sidecar {found}, which must be Hz, rad/s or T")
    return _HZ_PER_UNIT[units.lower()]


def _radians(fieldmap: Fieldmap, suffix: str, stored: Volume) -> NDArray:
    units, maker = (str(fieldmap.metadata[suffix].get(key)).lower() for key in ("Units", "Manufacturer"))
    radians = to_radians(stored.data, units.startswith("rad"), maker.startswith("siemens"))
    if radians is None:
        raise UnusableFieldmapError(f'the scale of its {suffix} image is unknown: store it with Units "rad"')
    return radians


def _head(fieldmap: Fieldmap, like: Volume) -> tuple[Volume, NDArray]:
    """The magnitude on the map's grid, and its mask. Of several echoes in one file, the first is taken."""
    path = next((fieldmap.images[suffix] for suffix in _MAGNITUDES if suffix in fieldmap.images), None)
    if path is None:
        raise UnusableFieldmapError("it has no magnitude image, by which it is masked and aligned")
    stored = load_volume(path, series=True)
    first = np.ascontiguousarray(stored.data.reshape(*stored.grid.shape, -1)[..., 0])
    magnitude = resample(stored.with_data(first), like.grid)
    mask = head_mask(magnitude)
    if mask.sum() * magnitude.voxel_ml < SMALLEST_BRAIN_ML:
        raise UnusableFieldmapError(f"{Path(path).name} shows no head")
    return magnitude, mask

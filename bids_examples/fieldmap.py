"""Simulated gradient-echo field maps, stored as dcm2niix stores those of a Siemens scanner."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.image.resample import downsample
from smallvessel.algorithms.image.volume import Volume, transform_points

ECHO_TIMES_S = (0.00519, 0.00765)
FORMS = ("phasediff", "phases", "fieldmap")


@dataclass(frozen=True, eq=False)
class Echoes:
    """The complex signal at each of ECHO_TIMES_S."""

    signal: NDArray
    affine: NDArray


def scan_fieldmap(
    head: Volume,
    hz_at: Callable[[NDArray], NDArray],
    voxel_mm: float = 3.0,
    snr: float = 20.0,
    pose: NDArray | None = None,
    seed: int = 0,
) -> Echoes:
    """`head` gives the magnitude, `hz_at` the field at its points, and `pose` how far it has moved since."""
    coarse, rng = downsample(head, voxel_mm), np.random.default_rng(seed)
    points = coarse.grid.points()
    level = np.median(coarse.data[coarse.data > coarse.data.mean()])
    coil_phase = transform_points(np.diag([0.02, 0.03, 0.01, 1]), points).sum(axis=-1)
    phases = [coil_phase + 2 * np.pi * hz_at(points) * time for time in ECHO_TIMES_S]
    noise = rng.standard_normal((2, 2, *coarse.shape)) / snr
    signal = coarse.data / level * np.exp(1j * np.array(phases)) + noise[0] + 1j * noise[1]
    return Echoes(signal, coarse.affine if pose is None else pose @ coarse.affine)


def write_fieldmap(echoes: Echoes, stem: Path, form: str = "phasediff") -> None:
    """Write `stem`_magnitude1.nii.gz and so on, with their sidecars. The map in Hz stays wrapped."""
    (first, second), (early, late) = echoes.signal, ECHO_TIMES_S
    magnitude, difference = np.rint(500 * np.abs(first)), np.angle(second * first.conj())
    files: dict[str, tuple[NDArray, dict]] = {"magnitude1": (magnitude, {"EchoTime": early})}
    if form == "phasediff":
        files["phasediff"] = _stored(difference), {"EchoTime1": early, "EchoTime2": late}
    elif form == "phases":
        files["phase1"] = _stored(np.asarray(np.angle(first))), {"EchoTime": early}
        files["phase2"] = _stored(np.asarray(np.angle(second))), {"EchoTime": late}
    else:
        hz = difference / (2 * np.pi * (late - early))
        files = {"magnitude": (magnitude, {}), "fieldmap": (hz, {"Units": "Hz"})}
    stem.parent.mkdir(parents=True, exist_ok=True)
    for suffix, (data, sidecar) in files.items():
        nib.save(nib.Nifti1Image(data.astype(np.float32), echoes.affine), f"{stem}_{suffix}.nii.gz")
        Path(f"{stem}_{suffix}.json").write_text(json.dumps(sidecar, indent=2) + "\n", encoding="utf-8")


def _stored(radians: NDArray) -> NDArray:
    """Twelve bits, rescaled to run from -4096 to 4094."""
    return (np.rint(radians / np.pi * 2048) + 2048) % 4096 * 2 - 4096

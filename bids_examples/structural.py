"""Simulated T1w and FLAIR scans of a person."""

from pathlib import Path

import nibabel as nib
import numpy as np
from numpy.typing import ArrayLike

from smallvessel.algorithms.image.resample import downsample
from smallvessel.algorithms.image.volume import Volume
from smallvessel.bids_examples.person import Person

# Of CSF, grey matter, white matter, lesion and scalp.
_BRIGHTNESS = {"FLAIR": (0.12, 1.2, 1.0, 1.9, 1.0), "T1w": (0.2, 0.68, 1.0, 0.72, 1.0)}
_WHITE_MATTER_SIGNAL = 400


def scan_structure(person: Person, contrast: str, voxel_mm: ArrayLike, seed: int, snr: float = 30) -> Volume:
    """With partial volume, a bias field and Rician noise."""
    rng = np.random.default_rng(seed)
    brightness = np.array(_BRIGHTNESS[contrast], np.float32)
    scan = downsample(person.matter.with_data(person.matter.data @ brightness), voxel_mm)
    bias = np.exp(scan.grid.points() @ rng.normal(0, 8e-4, 3))
    noise = rng.standard_normal((2, *scan.shape), np.float32) / snr
    signal = _WHITE_MATTER_SIGNAL * np.hypot(scan.data * bias + noise[0], noise[1])
    return scan.with_data(np.rint(signal).astype(np.int16))


def true_mask(person: Person, voxel_mm: ArrayLike) -> Volume:
    """The voxels that are at least half lesion, on the grid of a scan of that voxel size."""
    share = downsample(person.lesions, voxel_mm)
    return share.with_data((share.data >= 0.5).astype(np.uint8))


def write_image(volume: Volume, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    image = nib.Nifti1Image(volume.data, volume.affine)
    image.set_qform(volume.affine, "scanner")
    image.header.set_xyzt_units("mm", "sec")
    nib.save(image, path)

"""The MNI152NLin2009cAsym template at 1 mm, and what we derived from it."""

from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip
from numpy.typing import NDArray

SPACE = "MNI152NLin2009cAsym"
TISSUES = ("CSF", "GM", "WM")
TRACT_NAMES_FILE = Path(__file__).parent / "mni" / "tracts.txt"
_arrays: dict[str, tuple[NDArray, NDArray]] = {}


def template_file(name: str) -> Path:
    """One of T1w (with skull), brain_mask, icv_mask, CSF, GM, WM, structures, lobes, territories, tracts."""
    return Path(__file__).parent / "mni" / f"{name}.nii.gz"


def template_array(name: str) -> tuple[NDArray, NDArray]:
    """Read-only voxels and affine of `template_file(name)`. T1w and tissues are float32 from 0 to 1."""
    if name not in _arrays:
        _arrays[name] = _read(name)
    return _arrays[name]


def arrays_in_memory() -> list[str]:
    """The names that `template_array` has read in this process."""
    return list(_arrays)


def _read(name: str) -> tuple[NDArray, NDArray]:
    image = nib.Nifti1Image.from_bytes(igzip.decompress(template_file(name).read_bytes()))
    stored: Any = image.dataobj
    data = np.empty(stored.shape, stored.dtype)
    # Bytes are transposed, in pieces that fit the cache, before they are scaled.
    for target, plane in zip(data.swapaxes(0, 1), stored.get_unscaled().swapaxes(0, 1), strict=True):
        target[...] = plane
    if name in ("T1w", *TISSUES):
        data = data * np.float32(stored.slope)
    data.flags.writeable = False
    return data, image.affine

"""The rigid move between two scans, as a text file for antsApplyTransforms."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.image.ants_bridge import read_affine, write_affine
from smallvessel.interfaces.io.images import to_itk


def save_rigid(pose: NDArray, path: Path, source: str | Path, target: str | Path) -> Path:
    """`pose` takes points of `target` to those of `source`, and so brings that image to the target."""
    write_affine(to_itk(source) @ pose @ np.linalg.inv(to_itk(target)), str(path))
    return path


def load_rigid(path: str | Path, source: str | Path, target: str | Path) -> NDArray:
    return np.linalg.inv(to_itk(source)) @ read_affine(str(path)) @ to_itk(target)

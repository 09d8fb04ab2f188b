"""Single lesions of a WMH mask, named so that a rater's click can be written down and found again."""

import hashlib
import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from smallvessel.algorithms.image.morphology import FULLY_CONNECTED


@dataclass(frozen=True)
class Lesions:
    """The lesions that `wmh_count` counts, numbered from 1, the largest first."""

    labels: NDArray[np.int32]
    names: list[str]  # each one's first voxel, such as 120x88x14
    voxel_counts: NDArray[np.intp]


def find_lesions(mask: NDArray) -> Lesions:
    labels, count = ndimage.label(mask, FULLY_CONNECTED)
    inside = np.flatnonzero(labels)
    _, first, sizes = np.unique(labels.ravel()[inside], return_index=True, return_counts=True)
    order = np.argsort(-sizes, kind="stable")
    numbers = np.zeros(count + 1, np.int32)
    numbers[order + 1] = np.arange(1, count + 1)
    voxels = np.transpose(np.unravel_index(inside[first[order]], mask.shape))
    return Lesions(numbers[labels], ["x".join(map(str, voxel)) for voxel in voxels], sizes[order])


def lesions_at(mask: NDArray, names: Iterable[str]) -> tuple[NDArray[np.bool_], list[str]]:
    """The whole lesions that hold the named voxels, and the names that lie in none."""
    labels, count = ndimage.label(mask, FULLY_CONNECTED)
    chosen, missed = np.zeros(count + 1, bool), []
    for name in names:
        voxel = tuple(map(int, re.findall(r"\d+", name)))
        if all(at < size for at, size in zip(voxel, mask.shape, strict=True)) and labels[voxel]:
            chosen[labels[voxel]] = True
        else:
            missed.append(name)
    return chosen[labels], missed


def mask_digest(mask: NDArray) -> str:
    """Of the voxels alone, so that it does not depend on the file that held them."""
    content = "x".join(map(str, mask.shape)).encode() + np.packbits(mask > 0).tobytes()
    return hashlib.sha256(content).hexdigest()[:10]

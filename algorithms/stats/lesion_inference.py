"""Where a term matters for lesions: permutation of a voxelwise t of the smoothed masks."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, sparse

from smallvessel.algorithms.errors import InputError
from smallvessel.algorithms.image.volume import bounding_box
from smallvessel.algorithms.stats.lesion_masks import LesionMasks

SMOOTHING_MM = 2.0
MIN_SHARE = 0.05
MIN_PEOPLE = 2
MIN_SEEN = 0.8


def smoothed_lesions(masks: LesionMasks) -> tuple[NDArray[np.bool_], NDArray[np.float32]]:
    """The blocks to test, and each person's smoothed mask there (people × blocks).

    A block is tested where enough people have a lesion. That takes no account of who they are, so
    the test stays exact, while rare lesions' wild t values no longer set the threshold.
    A value is NaN where most of the block is missing, and a block must be seen in most people.
    """
    shape, sigma = masks.blocks.grid.shape, SMOOTHING_MM / masks.blocks.spacing
    needed = max(MIN_PEOPLE, int(np.ceil(MIN_SHARE * len(masks))))
    tested = (np.bincount(masks.shares.indices, minlength=int(np.prod(shape))) >= needed).reshape(shape)
    hidden = masks.gaps > 0.5
    tested &= hidden.sum(axis=0).reshape(shape) <= (1 - MIN_SEEN + 1e-9) * len(masks)
    if not tested.any():
        raise InputError(f"No voxel is lesion in {needed} or more people", "Test a larger cohort")
    box = bounding_box(tested, 3 * sigma)
    values = np.empty((len(masks), np.count_nonzero(tested)), dtype=np.float32)

    def smoothed(shares: sparse.csr_array) -> NDArray:
        image = shares.toarray().reshape(shape)[box]
        return ndimage.gaussian_filter(image, sigma, mode="constant", truncate=3)[tested[box]]

    gaps = masks.gaps
    for person, row in enumerate(values):
        row[:] = smoothed(masks.shares[[person]])
        if gaps.indptr[person] < gaps.indptr[person + 1]:
            # A mean over what was seen, or the gap would thin the lesions beside it.
            row /= np.maximum(1 - smoothed(gaps[[person]]), 1e-3)
            row[hidden[[person]].toarray()[0, tested.ravel()]] = np.nan
    return tested, values

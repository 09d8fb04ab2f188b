"""Where an infarct or tumour hides a person's WMH, their mask is missing rather than empty.

Filling each gap with what the model expects there, and fitting again, is the EM algorithm for the
likelihood of what was seen.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from smallvessel.algorithms.stats.lesion_masks import LesionMasks


def observed_mean(masks: LesionMasks) -> NDArray[np.float64]:
    """For each block, the mean lesion share of those in whom it was seen; NaN if it was in nobody."""
    seen = len(masks) - masks.gaps.sum(axis=0, dtype=float)
    return np.minimum(masks.shares.sum(axis=0, dtype=float) / np.where(seen > 1e-3, seen, np.nan), 1)


def roughly_filled(masks: LesionMasks) -> LesionMasks:
    """A start that needs no model: the others' mean, scaled by the person's load where it was seen."""
    mean = np.nan_to_num(observed_mean(masks))
    relative = masks.shares.sum(axis=1, dtype=float) / np.maximum(mean.sum() - masks.gaps @ mean, 1e-9)
    return filled(masks, lambda person, at: np.minimum(relative[person] * mean[at], 1))


def filled(masks: LesionMasks, expected: Callable[[int, NDArray], NDArray]) -> LesionMasks:
    """Whole masks. `expected` gives the lesion probability of one person at some blocks."""
    guesses = masks.gaps.copy()
    for person in np.flatnonzero(np.diff(guesses.indptr)):
        own = slice(*guesses.indptr[person : person + 2])
        guesses.data[own] *= expected(person, guesses.indices[own])
    return LesionMasks(masks.blocks, sparse.csr_array(masks.shares + guesses))

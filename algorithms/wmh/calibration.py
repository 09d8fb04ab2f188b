"""The strictness and least lesion size at which the network agrees best with a lab's raters."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, stats

from smallvessel.algorithms.cnn.settings import STRICTNESS_RANGE
from smallvessel.algorithms.cnn.tidying import is_large, stricter
from smallvessel.algorithms.image.morphology import FULLY_CONNECTED
from smallvessel.algorithms.image.volume import Volume, bounding_box
from smallvessel.algorithms.wmh.scores import split_reference

STRICTNESSES = np.arange(STRICTNESS_RANGE[0], STRICTNESS_RANGE[1] + 0.1, 0.25)
MIN_SIZES_MM3 = np.array([0, 3, 6, 10, 15, 20, 30, 45, 60, 80])
Choice = tuple[int, int]  # an index into each of the two
DEFAULT: Choice = (int(np.flatnonzero(STRICTNESSES == 0)[0]), 0)

_TIED_F1 = 0.01
_BETWEEN_LABS = 2.0  # the SD of raters' strictness that is assumed beforehand
_TRIFLE_ML = 0.05  # keeps the ratio of two tiny volumes near 1, and finite


@dataclass(frozen=True)
class Agreement:
    """One scan's scores, with a row for each strictness and a column for each least size."""

    reference_ml: float
    volume_ml: NDArray
    dice: NDArray
    lesion_f1: NDArray

    @property
    def log_ratio(self) -> NDArray:
        return np.log((self.volume_ml + _TRIFLE_ML) / (self.reference_ml + _TRIFLE_ML))


def agreement(probability: NDArray, threshold: float, reference: Volume) -> Agreement:
    """What `scores.score` gives for the mask of every choice, with two labellings for each strictness."""
    box = bounding_box((stricter(probability, STRICTNESSES[0]) >= threshold) | (reference.data > 0))
    probability, (truth, counted) = probability[box], split_reference(reference.data[box])
    true_lesions, true_count = ndimage.label(truth, FULLY_CONNECTED)
    counts = np.zeros((5, len(STRICTNESSES), len(MIN_SIZES_MM3)))
    for row, strictness in enumerate(STRICTNESSES):
        mask = stricter(probability, float(strictness)) >= threshold
        # The app sizes a lesion whole. Label 2 then cuts it into the pieces that are scored.
        whole, scored = ndimage.label(mask, FULLY_CONNECTED)[0], mask & counted
        sizes = np.bincount(whole[mask])[whole[scored]]
        pieces, touched = ndimage.label(scored, FULLY_CONNECTED)[0][scored], true_lesions[scored]
        for column, least in enumerate(MIN_SIZES_MM3):
            kept = is_large(sizes, reference.spacing, least)
            hit = kept & (touched > 0)
            lesions = (
                np.count_nonzero(np.bincount(ids)) for ids in (pieces[kept], pieces[hit], touched[hit])
            )
            counts[:, row, column] = kept.sum(), hit.sum(), *lesions
    voxels, hits, drawn, confirmed, recalled = counts
    if not true_count:
        undefined = np.full(voxels.shape, np.nan)
        return Agreement(0.0, voxels * reference.voxel_ml, undefined, undefined)
    precision, recall = confirmed / np.maximum(drawn, 1), recalled / true_count
    return Agreement(
        float(truth.sum() * reference.voxel_ml),
        voxels * reference.voxel_ml,
        2 * hits / (voxels + truth.sum()),
        2 * precision * recall / np.maximum(precision + recall, 1e-12),
    )


def choose(scans: Sequence[Agreement]) -> Choice:
    """For each size, the strictness at which the median volume is the raters'; of those, the best F1.

    Ties go to the default, so that a setting moves only as far as the scans ask.
    """
    ratios = np.array([scan.log_ratio for scan in scans])
    # Few scans that disagree would fit chance, so they move the strictness only part of the way.
    spread = stats.median_abs_deviation([_matching(ratio) for ratio in ratios], scale="normal")
    trust = _BETWEEN_LABS**2 / (_BETWEEN_LABS**2 + spread**2 / len(scans))
    rows = np.argmin(np.abs(STRICTNESSES[:, None] - trust * _matching(np.median(ratios, axis=0))), axis=0)
    columns = np.arange(len(MIN_SIZES_MM3))
    scores = [scan.lesion_f1[rows, columns] for scan in scans if scan.reference_ml]
    f1 = np.mean(scores, axis=0) if scores else np.zeros(len(columns))
    column = int(np.argmax(f1 >= f1.max() - _TIED_F1))
    return int(rows[column]), column


def _matching(log_ratio: NDArray) -> NDArray:
    """For each least size, the strictness at which the volume is nearest the raters'."""
    return STRICTNESSES[np.argmin(np.abs(log_ratio) + 1e-6 * np.abs(STRICTNESSES)[:, None], axis=0)]


def leave_one_out(scans: Sequence[Agreement]) -> list[Choice]:
    """For each of two or more scans, the choice that the others make."""
    return [choose([*scans[:number], *scans[number + 1 :]]) for number in range(len(scans))]


def limits_of_agreement(log_ratios: Sequence[float]) -> tuple[float, float]:
    """The 95% prediction interval of a new scan's volume over the raters', wide if the scans are few."""
    count = len(log_ratios)
    reach = stats.t.ppf(0.975, count - 1) * np.std(log_ratios, ddof=1) * np.sqrt(1 + 1 / count)
    return float(np.exp(np.mean(log_ratios) - reach)), float(np.exp(np.mean(log_ratios) + reach))

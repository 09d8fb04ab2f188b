"""Whether two scans are of one person, by the folds of the cortex, which are as personal as a fingerprint."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from smallvessel.algorithms.anatomy.alignment import band_pass, climb, correlation_at
from smallvessel.algorithms.image.morphology import erode
from smallvessel.algorithms.image.resample import downsample, resample, sample
from smallvessel.algorithms.image.volume import Volume, bounding_box
from smallvessel.algorithms.image.warp import Warp

LOWEST_LIKENESS = 0.65
_POINTS = 6000
_DEPTHS_MM = (6.0, 22.0)  # below the brain's surface and above the ventricles, both of which all people share
_SIGMA_MM = 1.5


@dataclass(frozen=True, eq=False)
class Visit:
    """A bias-corrected FLAIR or T1w whose typical tissue is 1, its brain mask, and its warp."""

    scan: Volume
    brain: Volume
    to_template: Warp

    @cached_property
    def folds(self) -> Volume:
        box = bounding_box(resample(self.brain, self.scan.grid, 0).data, 4 / self.scan.spacing)
        return band_pass(self.scan.cropped(box), _SIGMA_MM)

    @cached_property
    def shell(self) -> Volume:
        coarse = downsample(self.brain.cropped(bounding_box(self.brain.data, 4)), 2)
        outer, inner = (erode(coarse.data > 0.5, depth, coarse.spacing) for depth in _DEPTHS_MM)
        return coarse.with_data(outer & ~inner)


def likeness(first: Visit, second: Visit) -> float:
    """The correlation of two cerebra's folds, aligned rigidly. Give scans of one contrast.

    It is NaN if they have too little of the cerebrum in common.
    """
    low, high = (-75, -105, 0), (75, 75, 85)  # the template's cerebrum, from the ventricles' floor up
    anchors = np.random.default_rng(0).uniform(low, high, (12 * _POINTS, 3)).astype(np.float32)
    here, there = (visit.to_template.map_points(anchors) for visit in (first, second))
    shared = np.flatnonzero(sample(first.shell, here, 0) & sample(second.shell, there, 0))[:_POINTS]
    if len(shared) < _POINTS / 5:
        return np.nan
    here, there = here[shared], there[shared]
    measure = correlation_at(first.folds, second.folds, here)
    return measure(climb(measure, _rigid_fit(here, there), here.mean(0)))


def strangers(count: int, compare: Callable[[int, int], float]) -> dict[int, list[int]]:
    """The visits that are not the subject's, each with those that it differs from. `compare` gives likeness.

    The largest set of visits that agree is taken for the subject. If two are as large, every visit is named.
    """
    person, unlike = list(range(count)), []
    for first, second in sorted(combinations(range(count), 2), key=lambda pair: pair[1] - pair[0]):
        if person[first] == person[second]:
            continue
        if (value := compare(first, second)) >= LOWEST_LIKENESS:
            person = [person[first] if one == person[second] else one for one in person]
        elif not np.isnan(value):
            unlike += [(first, second), (second, first)]
    found: dict[int, list[int]] = {}
    for visit, other in sorted(unlike):
        if person[visit] != person[other] and person.count(person[visit]) <= person.count(person[other]):
            found.setdefault(visit, []).append(other)
    return found


def _rigid_fit(here: NDArray, there: NDArray) -> NDArray:
    pose = np.eye(4)
    pose[:3, :3] = Rotation.align_vectors(there - there.mean(0), here - here.mean(0))[0].as_matrix()
    pose[:3, 3] = there.mean(0) - pose[:3, :3] @ here.mean(0)
    return pose

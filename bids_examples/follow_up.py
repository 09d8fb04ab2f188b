"""A simulated person at the next visit, with all that changed known."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from smallvessel.algorithms.change.lesions import Change
from smallvessel.algorithms.image.morphology import FULLY_CONNECTED, distance_to
from smallvessel.algorithms.image.resample import sample, smooth
from smallvessel.algorithms.image.volume import Volume
from smallvessel.algorithms.image.warp import Warp
from smallvessel.bids_examples.person import Person

_CSF, _WHITE, _LESION = 0, 2, 3
_CENTRE, _REACH_MM = np.array([0, -14, 13], np.float32), np.array([30, 50, 26], np.float32)
_WIDENING = 0.02  # of every length, at the centre of the ventricles
_NEW_RADIUS_MM = 3.2
_VANISHING_ML = 0.15


@dataclass(frozen=True, eq=False)
class FollowUp:
    person: Person
    labels: Volume  # as in seg-change_dseg
    truth: dict[str, float]  # by column of change.tsv


def follow_up(person: Person, growth_ml: float, new_lesions: int, seed: int) -> FollowUp:
    """The ventricles widen and carry the lesions along. Some grow, one vanishes, and others appear."""
    rng, before = np.random.default_rng(seed), person.matter
    points = before.grid.points()
    matter = sample(before, _sources(points))
    lesions, spacing = matter[..., _LESION] >= 0.5, before.spacing
    outside = distance_to(lesions, spacing)
    white = matter[..., _WHITE] + matter[..., _LESION]
    labels = lesions.astype(np.uint8)

    vanished = _lesion_of_about(lesions, _VANISHING_ML / before.voxel_ml)
    labels[vanished] = Change.VANISHED
    pace = smooth(before.with_data(rng.standard_normal(lesions.shape, np.float32)), 5).data
    can_grow = (white > 0.9) & ~lesions & (outside < 3.5) & (distance_to(vanished, spacing) > 8)
    urge = np.where(can_grow, pace / pace[white > 0.9].std() - outside / 2, -np.inf)
    labels[can_grow & (urge > np.sort(urge, None)[-1 - round(growth_ml / before.voxel_ml)])] = Change.GROWN
    deep = ndimage.binary_erosion(white > 0.8, iterations=3) & (outside > 11) & (points[..., 2] > 10)
    places, count = rng.permutation(points[deep]), 0
    while count < new_lesions and len(places):
        labels[np.linalg.norm(points - places[0], axis=-1) < _NEW_RADIUS_MM] = Change.NEW
        places, count = places[np.linalg.norm(places - places[0], axis=1) > 15], count + 1

    def volume(channels: NDArray) -> float:
        return float(channels.sum(dtype=float)) * before.voxel_ml

    central = _nearness(points) > 0.3
    gained = np.isin(labels, (Change.GROWN, Change.NEW))
    lost = ndimage.binary_dilation(vanished, FULLY_CONNECTED) & (labels != Change.STABLE)
    truth = {
        "wmh_gained_ml": volume(1 - matter[gained, _LESION]),
        "wmh_lost_ml": volume(matter[lost, _LESION]),
        "new_lesion_count": count,
        "brain_change_percent": 100 * (volume(matter[..., 1:4]) / volume(before.data[..., 1:4]) - 1),
        "ventricle_change_ml": volume(matter[central, _CSF]) - volume(before.data[central, _CSF]),
    }
    matter[gained, :4] = (0, 0, 0, 1)
    matter[lost, _WHITE], matter[lost, _LESION] = white[lost], 0
    coarse = person.template_points.displacement.grid
    warp = Warp.from_points(person.template_points.map_points(_sources(coarse.points())), coarse)
    return FollowUp(Person(warp, before.with_data(matter)), before.with_data(labels), truth)


def _nearness(points: NDArray) -> NDArray:
    return np.exp(-np.square((points - _CENTRE) / _REACH_MM).sum(-1))


def _sources(points: NDArray) -> NDArray:
    """Where each point lay at the visit before."""
    return points - _WIDENING * (points - _CENTRE) * _nearness(points)[..., None]


def _lesion_of_about(lesions: NDArray, voxels: float) -> NDArray[np.bool_]:
    numbered, _ = ndimage.label(lesions, FULLY_CONNECTED)
    return numbered == 1 + abs(np.bincount(numbered.ravel())[1:] - voxels).argmin()

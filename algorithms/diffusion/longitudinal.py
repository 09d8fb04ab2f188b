"""Diffusion markers for comparing one person's visits, which are all read at the same points of the brain."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.diffusion.gradients import Gradients
from smallvessel.algorithms.diffusion.noise_matching import lacking_noise, peak_width
from smallvessel.algorithms.diffusion.normalization import Target
from smallvessel.algorithms.diffusion.person_template import (
    PersonTemplate,
    TensorVisit,
    build_person_template,
)
from smallvessel.algorithms.diffusion.sharpness_matching import match_sharpness
from smallvessel.algorithms.diffusion.skeleton import WHOLLY_USABLE, search_lines, usable_tissue
from smallvessel.algorithms.image.resample import sample
from smallvessel.algorithms.image.volume import Volume

MOST_EXCLUDED = 0.05  # of a point's surroundings
LEAST_SHARE = 0.5  # of the skeleton; less does not stand for the brain
LOWEST_CORRELATION = 0.75
_FEWEST_FOR_TILT = 500


@dataclass(frozen=True, eq=False)
class SharedSkeleton:
    """By map, an array with a row for each visit and a column for each skeleton voxel measured at all."""

    values: dict[str, NDArray]
    measured_share: float
    lacking_noise: NDArray  # the variance that each visit's MD lacks of their mean noise

    def markers(self, visit: int) -> dict[str, float]:
        means = {f"skeleton_{name}": float(rows[visit].mean()) for name, rows in self.values.items()}
        return {"psmd": peak_width(self.values["md"][visit], self.lacking_noise[visit]), **means}

    def correlation(self, first: int, second: int) -> float:
        return float(np.corrcoef(self.values["fa"][[first, second]])[0, 1])


def measure_together(
    visits: Sequence[TensorVisit],
    scans: Iterable[tuple[Volume, Gradients]],
    target: Target,
    skeleton: Volume,
    excluded: Iterable[Volume] = (),
    threads: int = 1,
) -> SharedSkeleton:
    """`scans` yields each visit's corrected DWI, so that only one need be in memory."""
    person = build_person_template(visits, target)
    return project_together(match_sharpness(visits, person, scans, threads), person, skeleton, excluded)


def project_together(
    visits: Sequence[TensorVisit], person: PersonTemplate, skeleton: Volume, excluded: Iterable[Volume] = ()
) -> SharedSkeleton:
    """The highest FA across each tract is sought once, on the visits' mean. Maps are interpolated once.

    `excluded` holds masks in template space, beside those that the visits have.
    """
    lines = search_lines(skeleton)
    in_person = person.to_template.map_points(lines.points)
    sources = [warp.map_points(in_person) for warp in person.to_person]
    fa = np.mean([sample(visit.fa, at) for visit, at in zip(visits, sources, strict=True)], axis=0)
    best = lines.highest(fa)
    chosen = [at[best] for at in sources]
    measured = np.all([_usable(visit, at) for visit, at in zip(visits, chosen, strict=True)], axis=0)
    for mask in excluded:
        measured &= sample(mask, lines.points[best]) <= MOST_EXCLUDED
    maps = [{"fa": visit.fa, "md": visit.md, **visit.further} for visit in visits]
    values = {
        name: np.array([sample(own[name], at[measured]) for own, at in zip(maps, chosen, strict=True)], float)
        for name in maps[0]
        if all(name in own for own in maps)
    }
    if measured.sum() > _FEWEST_FOR_TILT:
        values["md"] = without_tilts(values["md"], lines.points[best][measured])
    lacking = lacking_noise(values["md"], [visit.md_variance for visit in visits])
    return SharedSkeleton(values, float(measured.mean()), lacking)


def without_tilts(md: NDArray, points: NDArray) -> NDArray:
    """Each visit's MD without the linear trend across the head that sets it apart from the visits' mean.

    The gradients' strength varies over the bore, so a head that lies elsewhere gets such a trend. Change
    that follows the mean MD is fitted beside it and stays, as do new lesions, which are outliers. A curved
    trend would take a periventricular rise with it.
    """
    logs = np.log(md)
    mean, offsets = logs.mean(axis=0), points - points.mean(axis=0, dtype=float)
    design = np.column_stack([offsets, mean - mean.mean(), np.ones(len(mean))])
    tilts = []
    for difference in logs - mean:
        errors = np.abs(difference - design @ np.linalg.lstsq(design, difference)[0])
        usual = errors <= 3 * 1.4826 * np.median(errors)
        tilts.append(offsets @ np.linalg.lstsq(design[usual], difference[usual])[0][:3])
    level = md * np.exp(-np.array(tilts))
    return level * (md.mean(axis=1) / level.mean(axis=1))[:, None]


def _usable(visit: TensorVisit, points: NDArray) -> NDArray[np.bool_]:
    usable = sample(visit.md.with_data(usable_tissue(visit.md, visit.mask)), points) > WHOLLY_USABLE
    if visit.excluded is not None:
        usable &= sample(visit.md.with_data(visit.excluded), points) <= MOST_EXCLUDED
    return usable

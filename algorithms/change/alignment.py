"""Two visits' FLAIRs in their common space, where they differ only by noise and by what has changed."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.anatomy.labels import VENTRICLES, Tissue
from smallvessel.algorithms.change import matching
from smallvessel.algorithms.change.deformation import expansion, fit_displacement
from smallvessel.algorithms.change.matching import Pair
from smallvessel.algorithms.change.pose import is_scanned
from smallvessel.algorithms.change.space import PairSpace, Placement, Visits
from smallvessel.algorithms.change.visit import Visit
from smallvessel.algorithms.image.resample import resample, sample, smooth
from smallvessel.algorithms.image.volume import Grid, Volume, transform_points

_SMOOTHING_MM = 0.6
_AGAINST_ALIASING = 0.4  # times the blur of both visits' voxels: a quarter of a slice, for like slices
_LESION_TRACE = 0.05  # of the lesions' contrast, that the warp is shown
_CORE_VOXELS = 300


@dataclass(frozen=True, eq=False)
class Labels:
    """One visit's labels on the common grid, as shares from 0 to 1."""

    icv: NDArray
    white: NDArray
    grey: NDArray
    ventricles: NDArray
    evidence: NDArray
    excluded: NDArray
    automatic: bool  # whether the WMH are no user's


@dataclass(frozen=True, eq=False)
class AlignedPair:
    grid: Grid
    images: Pair  # normal white matter is 1
    labels: tuple[Labels, Labels]
    placements: tuple[Placement, Placement]
    scanned: NDArray[np.bool_]  # at both visits
    blur: NDArray  # the covariance, in mm², of all that has blurred the images
    contrast_difference: float  # before it was matched, in units of white matter
    contrast_error: float  # the SD of what matching leaves, as a share of the lesions' contrast

    @cached_property
    def correlation(self) -> float:
        """Of the images' detail inside the skull; what all brains share is left out."""
        inside = self.scanned & (self.smoothed(np.minimum(*(visit.icv for visit in self.labels)), 2) > 0.98)
        first, second = ((self.smoothed(image, 1) - self.smoothed(image, 4))[inside] for image in self.images)
        return float(np.corrcoef(first[::3], second[::3])[0, 1])

    @cached_property
    def stretches(self) -> list[NDArray]:
        """For each visit, how many times as large each voxel is in its scan."""
        return [
            resample(expansion(at.displacement), self.grid, extend=True).data * float(np.linalg.det(at.pose))
            for at in self.placements
            if at.displacement
        ]

    def smoothed(self, data: NDArray, sigma_mm: float) -> NDArray:
        return _smoothed(data, self.grid, sigma_mm)


def align(visits: Visits, space: PairSpace) -> AlignedPair:
    """The warp is fitted on a first resampling. The final images are interpolated once, from the scans."""
    grid, points = space.grid, space.grid.points()
    scans = [matching.with_thin_slices(v.flair.with_data(v.flair.data.clip(0, 4))) for v in visits]
    straight = [transform_points(pose, points) for pose in space.poses]
    labels = _labels(visits[0], straight[0]), _labels(visits[1], straight[1])
    scanned = np.logical_and(*(is_scanned(v.flair, at, 1) for v, at in zip(visits, straight, strict=True)))
    tissues = _Tissues(labels, scanned, grid)
    own = [matching.voxel_blur(visit.flair, pose) for visit, pose in zip(visits, space.poses, strict=True)]
    shared, extra = _SMOOTHING_MM**2 * np.eye(3) + _AGAINST_ALIASING * sum(own), own[1] - own[0]

    def sampled(sources: list[NDArray]) -> list[NDArray]:
        return [sample(scan, at, extend=True) for scan, at in zip(scans, sources, strict=True)]

    def matched(sharp: list[NDArray], extra: NDArray) -> tuple[Pair, float]:
        first, second = (
            matching.blur(image, shared + matching.positive_part(sign * extra))
            for image, sign in zip(sharp, (1, -1), strict=True)
        )
        unbiased = matching.match_bias((first, second), Volume(tissues.normal, grid.affine))
        return matching.match_contrast(unbiased, tissues.anchors(unbiased))

    images, _ = matched(sampled(straight), extra)
    one, other = (Volume(tissues.filled(image), grid.affine) for image in images)
    field = fit_displacement(one, other, tissues.pull)
    half = sample(field, points) / 2
    warped = sampled(
        [transform_points(pose, points + s * half) for pose, s in zip(space.poses, (-1, 1), strict=True)]
    )
    # After the warp, or an edge that moved would pass for blur; and smoothed, or noise for sharpness.
    first, second = (_smoothed(image, grid, 1) for image in matched(warped, extra)[0])
    extra = extra + matching.extra_blur((first, second), tissues.interior)
    images, contrast_difference = matched(warped, extra)
    images, contrast_error = matching.match_cores(images, tissues.cores)
    placements = (
        Placement(space.poses[0], field.with_data(-field.data / 2)),
        Placement(space.poses[1], field.with_data(field.data / 2)),
    )
    total = shared + (sum(own) + matching.positive_part(extra) + matching.positive_part(-extra)) / 2
    return AlignedPair(grid, images, labels, placements, scanned, total, contrast_difference, contrast_error)


def _labels(visit: Visit, points: NDArray) -> Labels:
    excluded = np.zeros_like(visit.wmh) if visit.excluded is None else visit.excluded
    maps = [visit.tissues > 0, visit.tissues == Tissue.WHITE_MATTER, visit.tissues == Tissue.GREY_MATTER]
    maps += [np.isin(visit.structures, VENTRICLES), visit.evidence, excluded]
    shares = sample(visit.flair.with_data(np.stack(maps, -1, dtype=np.float32)), points)
    icv, white, grey, ventricles, evidence, missing = np.ascontiguousarray(np.moveaxis(shares, -1, 0))
    return Labels(icv, white, grey, ventricles, evidence, missing, visit.probability is not None)


def _smoothed(data: NDArray, grid: Grid, sigma_mm: float) -> NDArray:
    return smooth(Volume(data, grid.affine), sigma_mm).data


class _Tissues:
    """Where both visits agree on what there is."""

    def __init__(self, labels: tuple[Labels, Labels], scanned: NDArray, grid: Grid) -> None:
        def both(name: str) -> NDArray:
            return np.minimum(*(getattr(visit, name) for visit in labels)) * scanned

        lesions = np.maximum(*(np.maximum(visit.evidence, visit.excluded) for visit in labels)) > 0.3
        near_lesions = _smoothed(lesions, grid, 1.5)
        clear = near_lesions < 0.03
        self.white = clear & (_smoothed(both("white"), grid, 1.5) > 0.9)
        self.grey = clear & (both("grey") > 0.9)
        self.fluid = _smoothed(both("ventricles"), grid, 1.5) > 0.95
        self._depth = _smoothed(both("evidence") >= 0.5, grid, 1.5)
        self.cores = self._depth > 0.9
        self.normal = clear & (_smoothed(both("white") + both("grey"), grid, 1) > 0.9)
        icv = _smoothed(both("icv"), grid, 1.5)
        self.interior = clear & (icv > 0.99)
        self.pull = icv > 0.8
        self._to_fill = np.minimum(near_lesions / 0.1, 1) * (1 - _LESION_TRACE)

    def filled(self, image: NDArray) -> NDArray:
        """Without the lesions, whose growth a warp would absorb. A ventricle's wall beside them stays."""
        return image - self._to_fill * np.maximum(image - 1, 0)

    def anchors(self, images: Pair) -> list[NDArray]:
        """White matter, the cores of lesions seen at both visits, fluid, the brightest cortex and all of it.

        A lesion's core brightens a little as it grows, and that must not be matched away. So cores serve
        only if the cortex shows another contrast too, or if deep ones differ by more than growth explains.
        """

        def differs(tissue: NDArray, limit: float) -> bool:
            if tissue.sum() < _CORE_VOXELS:
                return False
            first, second = (np.median(image[tissue]) / np.median(image[self.white]) for image in images)
            return bool(abs(first - second) > limit)

        # The cortex's ridge, which atrophy and blur dim less than they do the whole of it.
        mean, tissue = images[0] + images[1], self.normal | self.grey
        usual = [self.fluid, tissue & (mean > np.percentile(mean[tissue][::7], 95)), self.grey]
        cores, deep = self.cores, np.sort(self._depth[self._depth > 0.6])
        if deep.size and differs(self.grey, 0.02):
            cores = self._depth >= min(deep[-_CORE_VOXELS:][0], 0.9)
        elif not differs(cores, 0.08):
            return [self.white, *usual]
        return [self.white, cores, *usual]

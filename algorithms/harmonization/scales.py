"""A site's expected RISH features in template space, and the scales that take them to the reference's."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.errors import InputError
from smallvessel.algorithms.harmonization.matching import ADVISED_CONTROLS
from smallvessel.algorithms.image.morphology import erode
from smallvessel.algorithms.image.resample import sample, smooth
from smallvessel.algorithms.image.volume import Grid, Volume, transform_points
from smallvessel.algorithms.image.warp import Registration

SMOOTHING_MM = 2.0  # Gaussian SDs
TREND_SMOOTHING_MM = 6.0
FILL_MM = 6.0
# For orders 0, 2 and 4. A factor of 1.5 in order 0 already moves MD by half of its value in tissue.
LARGEST_SCALES = (1.5, 3.0, 3.0)
_EPSILON = 1e-3  # of the median energy
_FLUID_BELOW, _TISSUE_FROM = 0.35, 0.6  # order 0's amplitude, relative to the scan's median


@dataclass(frozen=True, eq=False)
class SiteFeatures:
    """Smoothed means over a site's controls, on the template's grid."""

    energy: Volume
    """Orders 0, 2, ... along a fourth axis."""
    coverage: NDArray
    """The share of the controls that have tissue in each voxel."""
    trends: NDArray
    """The relative change of each order's energy per unit of a covariate: (X, Y, Z, covariate, order)."""
    controls: int

    def expected_at(self, offsets: NDArray) -> "SiteFeatures":
        """For controls whose mean covariates differ from this site's by `offsets`."""
        factor = np.exp(np.einsum("...co,c->...o", self.trends, offsets)).astype(np.float32)
        return replace(self, energy=self.energy.with_data(self.energy.data * factor))

    def as_smooth_as(self, other: "SiteFeatures") -> "SiteFeatures":
        """The ratio of two maps that were smoothed differently would show every edge."""
        excess = smoothing_mm(other.controls) ** 2 - smoothing_mm(self.controls) ** 2
        if excess <= 0:
            return self
        weight = self.coverage[..., None]
        sums = smooth(
            self.energy.with_data(np.concatenate([self.energy.data * weight, weight], -1)), excess**0.5
        )
        energy = sums.with_data(sums.data[..., :-1] / np.maximum(sums.data[..., -1:], 1e-4))
        return replace(self, energy=energy, coverage=sums.data[..., -1])


def smoothing_mm(controls: int) -> float:
    """Fewer controls are averaged over more voxels, which also blurs what is one person's own.

    A model's stored features were smoothed by this rule, so a change to it is a change of format.
    """
    return SMOOTHING_MM * max(ADVISED_CONTROLS / controls, 1) ** (1 / 3)


def tissue_weight(features: Volume, mask: NDArray[np.bool_]) -> NDArray[np.float32]:
    """What a voxel counts in a site's mean: nothing at the mask's rim or in CSF.

    Otherwise the sizes of the controls' ventricles and sulci would be learned as the scanner's doing.
    """
    inner = erode(mask, float(features.spacing.min()), features.spacing)
    relative = np.sqrt(features.data[..., 0] / np.median(features.data[inner, 0]))
    tissue = np.clip((relative - _FLUID_BELOW) / (_TISSUE_FROM - _FLUID_BELOW), 0, 1)
    return (inner * tissue).astype(np.float32)


def site_features(
    scans: Iterable[tuple[Volume, NDArray[np.bool_], Registration]], grid: Grid, contrasts: NDArray
) -> SiteFeatures:
    """Average (features, mask, registration) of each control, read one at a time.

    `contrasts` has a row for each: its share in the least-squares slope on each covariate.
    """
    total, sloped = np.zeros(()), np.zeros(())
    for (features, mask, registration), shares in zip(scans, contrasts, strict=True):
        weight = tissue_weight(features, mask)[..., None]
        weighted = features.with_data(np.concatenate([features.data * weight, weight], -1))
        pulled = registration.to_fixed(grid).pull(weighted, grid).data
        total = total + pulled
        sloped = sloped + pulled[..., None, :] * shares[:, None]

    def blurred(sums: NDArray, sigma_mm: float) -> NDArray:
        return smooth(Volume(sums, grid.affine), sigma_mm).data

    sums = blurred(total, smoothing_mm(len(contrasts)))
    # Order 4 less its noise can come out below zero.
    energy = np.maximum(sums[..., :-1], 0) / np.maximum(sums[..., -1:], 1e-3)
    # What each control departs from the mean, relative to that mean.
    departures = blurred(sloped[..., :-1] - sloped[..., -1:] * energy[..., None, :], TREND_SMOOTHING_MM)
    level = blurred(total[..., :-1], TREND_SMOOTHING_MM)[..., None, :] / len(contrasts)
    trends = departures / (np.abs(level) + _EPSILON * level.max(axis=(0, 1, 2)) + 1e-20)
    return SiteFeatures(Volume(energy, grid.affine), sums[..., -1] / len(contrasts), trends, len(contrasts))


def scale_maps(reference: SiteFeatures, site: SiteFeatures) -> Volume:
    """`sqrt((E_reference + ε) / (E_site + ε))` for each order that both have, along a fourth axis.

    Where few controls have tissue, as at the brain's edge, the map fades into the scales nearby, and further
    out into their mean. It is finite and within `LARGEST_SCALES` everywhere.
    """
    reference, site = reference.as_smooth_as(site), site.as_smooth_as(reference)
    count = min(reference.energy.shape[3], site.energy.shape[3])
    wanted, found = reference.energy.data[..., :count], site.energy.data[..., :count]
    trust = np.clip((np.minimum(reference.coverage, site.coverage) - 0.25) / 0.25, 0, 1)[..., None]
    if not (known := trust[..., 0] == 1).any():
        cause = "the controls of the site and of the reference cover no common part of the brain"
        raise InputError(cause, "Check their brain masks and fields of view in their reports")
    epsilon = _EPSILON * np.median(found[known], axis=0) + 1e-12
    limits = np.log(LARGEST_SCALES[:count])
    logs = np.clip(0.5 * np.log((wanted + epsilon) / (found + epsilon)), -limits, limits)
    sums = smooth(site.energy.with_data(np.concatenate([logs * trust, trust], -1)), FILL_MM).data
    nearby = (sums[..., :-1] + 0.01 * logs[known].mean(axis=0)) / (sums[..., -1:] + 0.01)
    return site.energy.with_data(np.exp(trust * logs + (1 - trust) * nearby).astype(np.float32))


def scales_at(scales: Volume, registration: Registration, mask: Volume) -> NDArray[np.float32]:
    """The scales at each voxel of a scan's mask, as rows."""
    points = transform_points(np.linalg.inv(registration.affine), mask.grid.points()[mask.data])
    if registration.inverse is not None:
        points += sample(registration.inverse, points, extend=True)
    return sample(scales, points, extend=True)

"""Whether harmonization removed the sites' differences in the training controls."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from smallvessel.algorithms.diffusion.gradients import Gradients
from smallvessel.algorithms.diffusion.normalization import tissue_share
from smallvessel.algorithms.diffusion.tensor import fit_tensor
from smallvessel.algorithms.harmonization.template import ORDER_0, ORDER_2
from smallvessel.algorithms.image.volume import Volume

_WHITE_FROM = 0.3  # of the template's order 2, which is about its FA


@dataclass(frozen=True)
class SiteDifference:
    percent: float
    """The site's mean against the reference's."""
    cohens_d: float | None
    p: float | None
    """Of Welch's t-test."""


def white_matter(template: Volume) -> Volume:
    return template.with_data(
        (template.data[..., ORDER_2] > _WHITE_FROM) & (template.data[..., ORDER_0] > 0.8)
    )


def mean_fa_md(dwi: Volume, gradients: Gradients, region: NDArray[np.bool_]) -> tuple[float, float]:
    """The means over a region, without what CSF has got into it."""
    maps = fit_tensor(dwi, gradients, region, robust=False)
    tissue = tissue_share(maps.md, region) > 0.5
    return float(maps.fa.data[tissue].mean()), float(maps.md.data[tissue].mean())


def site_difference(site: Sequence[float], reference: Sequence[float]) -> SiteDifference:
    """The tests need two controls on each side."""
    difference = float(np.mean(site) - np.mean(reference))
    percent = 100 * difference / float(np.mean(reference))
    squares = sum(len(group) * np.var(group) for group in (site, reference))
    if min(len(site), len(reference)) < 2 or squares == 0:
        return SiteDifference(percent, None, None)
    pooled = np.sqrt(squares / (len(site) + len(reference) - 2))
    return SiteDifference(
        percent, difference / pooled, float(stats.ttest_ind(site, reference, equal_var=False)[1])
    )


def site_anova(values: Mapping[str, Sequence[float]]) -> tuple[float | None, float | None]:
    """F and p of a one-way ANOVA over the sites; None where nothing varies within a site."""
    if len(values) < 2 or not any(np.ptp(group) for group in values.values()):
        return None, None
    result = stats.f_oneway(*values.values())
    return float(result.statistic), float(result.pvalue)

"""Making the sites' training controls alike in age and sex.

Covariates are arrays with a row for each person: age in years, and sex as 0 or 1. NaN is unknown.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

ADVISED_CONTROLS = 15
# Standardised differences. What matching leaves is adjusted for, so a closer match would only cost controls.
BALANCED = 0.2
IMBALANCED = 0.25
FEWEST_FOR_TRENDS = 10
_FEWEST_KEPT = 3
_AGE_CALIPER = 5.0
# Floors on the SDs of age and sex, so that a tiny or uniform group does not make any difference infinite.
_LEAST_SPREAD = np.array([5.0, 0.4])
_EITHER_SEX = 3


@dataclass(frozen=True)
class Demographics:
    """A group of controls, as the model records it. None is unknown."""

    count: int
    age_mean: float | None = None
    age_sd: float | None = None
    female_share: float | None = None

    @classmethod
    def of(cls, covariates: NDArray) -> "Demographics":
        ages, sexes = (column[np.isfinite(column)] for column in covariates.T)
        return cls(
            len(covariates),
            float(ages.mean()) if ages.size else None,
            float(ages.std(ddof=1)) if ages.size > 1 else None,
            float(sexes.mean()) if sexes.size else None,
        )

    @property
    def means(self) -> NDArray:
        return np.array([self.age_mean, self.female_share], float)

    @property
    def spreads(self) -> NDArray:
        share = self.means[1]
        return np.fmax(np.array([self.age_sd, np.sqrt(share * (1 - share))], float), _LEAST_SPREAD)


def imbalance(site: Demographics, reference: Demographics) -> NDArray:
    """The differences in mean age and in sex, in SDs of the reference; NaN where unknown."""
    return (site.means - reference.means) / reference.spreads


def match_to(covariates: NDArray, goal: Demographics) -> NDArray[np.bool_]:
    """Which controls to keep, so that they resemble `goal`.

    Those far outside its ages go first. Then, while more than the advised number remain, one at a time goes
    whose loss most improves the balance: a smaller group would cost more in chance than it gains.
    """
    kept = np.ones(len(covariates), bool)
    excess = np.abs(covariates[:, 0] - goal.means[0]) - 2 * goal.spreads[0] - _AGE_CALIPER
    outside = excess > 0
    # Where most of a site is outside, no subset of it matches, and the imbalance is reported instead.
    if (~outside).sum() >= max(_FEWEST_KEPT, min(ADVISED_CONTROLS, len(kept) / 2)):
        kept = ~outside
    complete = kept & np.isfinite(covariates[:, np.isfinite(goal.means)]).all(axis=1)
    if complete.sum() >= ADVISED_CONTROLS:
        kept = complete

    def distances(chosen: NDArray) -> NDArray:
        return np.nan_to_num(np.abs(imbalance(Demographics.of(covariates[chosen]), goal)))

    while kept.sum() > ADVISED_CONTROLS and distances(kept).max() > BALANCED:
        people = np.flatnonzero(kept)
        costs = [(distances(people[people != person]) ** 2).sum() for person in people]
        if min(costs) >= (distances(kept) ** 2).sum():
            break
        kept[people[np.argmin(costs)]] = False
    return kept


def match_sites(covariates: Mapping[str, NDArray], reference: str) -> dict[str, NDArray[np.bool_]]:
    """Match the reference to the other sites together, and then each of them to what is left of it."""
    others = [values for site, values in covariates.items() if site != reference]
    kept = match_to(covariates[reference], Demographics.of(np.concatenate(others)))
    goal = Demographics.of(covariates[reference][kept])
    return {
        site: kept if site == reference else match_to(values, goal) for site, values in covariates.items()
    }


def trend_contrasts(covariates: NDArray) -> NDArray:
    """Each control's share in the least-squares slopes on age and sex; 0 where they cannot be estimated."""
    group = Demographics.of(covariates)
    ages, sexes = covariates.T
    usable = np.array([(group.age_sd or 0) >= 2, min((sexes == 0).sum(), (sexes == 1).sum()) >= _EITHER_SEX])
    usable &= np.array([np.isfinite(ages).sum(), np.isfinite(sexes).sum()]) >= FEWEST_FOR_TRENDS
    standard = np.nan_to_num((covariates - group.means) / group.spreads) * usable
    return np.linalg.pinv(standard, rcond=0.2).T / group.spreads


def remaining_offsets(site: Demographics, reference: Demographics) -> NDArray:
    """The differences in mean age and sex that matching left, as far as the reference's trends can reach."""
    return np.clip(np.nan_to_num(imbalance(site, reference)), -2, 2) * reference.spreads

"""How well two raters agree."""

from collections.abc import Sequence

import numpy as np
from statsmodels.stats.inter_rater import cohens_kappa


def rater_agreement(first: Sequence[int], second: Sequence[int], ordered: bool) -> dict[str, float]:
    """The share of equal ratings, and Cohen's kappa with its asymptotic 95% interval.

    Ratings are categories numbered from 0. `ordered` ones take linear weights. Kappa is NaN where a rater
    used one category only, and its interval where the asymptotic one has no width.
    """
    table = np.zeros([max(*first, *second) + 1] * 2)
    np.add.at(table, (first, second), 1)
    kappa = low = high = np.nan
    if len(set(first)) > 1 and len(set(second)) > 1:
        with np.errstate(invalid="ignore", divide="ignore"):
            fit = cohens_kappa(table, wt="linear" if ordered else None)
        kappa = fit.kappa
        if fit.var_kappa > 1e-12:
            low, high = max(fit.kappa_low, -1), min(fit.kappa_upp, 1)
    share = np.trace(table) / len(first)
    return {"agreement": float(share), "kappa": float(kappa), "ci_low": float(low), "ci_high": float(high)}

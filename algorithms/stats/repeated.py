"""Tests of measurements that are repeated within people."""

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, stats

from smallvessel.algorithms.stats.design import Design


def paired_test(before: NDArray, after: NDArray) -> dict[str, float]:
    """The mean of after − before over the complete pairs, its 95% interval and the paired t test."""
    complete = np.isfinite(after - before)
    change = (after - before)[complete]
    mean = float(change.mean()) if len(change) else np.nan
    sd = float(change.std(ddof=1)) if len(change) > 1 else np.nan
    summary = {"people": len(change), "difference": mean, "sd": sd}
    if not sd > 1e-12 * abs(mean):  # SciPy would test the rounding errors of a constant change
        return summary | dict.fromkeys(("ci_low", "ci_high", "t", "p"), np.nan)
    test = stats.ttest_rel(after[complete], before[complete])
    low, high = test.confidence_interval()
    return summary | {"ci_low": low, "ci_high": high, "t": test.statistic, "p": test.pvalue}


def mixed_anova(design: Design, term: str, values: NDArray) -> dict[str, dict[str, float]]:
    """The `between`, `within` and `interaction` effects, of values that are people × conditions.

    `term` is the between-people factor and the design's other terms are covariates. p has
    Greenhouse and Geisser's correction, since neighbouring thresholds are far from spherical.
    """
    matrix = design.matrix - design.matrix.mean(axis=0)
    matrix[:, 0] = 1
    changes = values @ linalg.helmert(values.shape[1]).T
    columns = design.columns_of(term)
    return {
        "between": _f_test(matrix, columns, values.mean(axis=1, keepdims=True)),
        "within": _f_test(matrix, [0], changes),
        "interaction": _f_test(matrix, columns, changes),
    }


def _f_test(matrix: NDArray, columns: list[int], outcomes: NDArray) -> dict[str, float]:
    def residuals(design: NDArray) -> NDArray:
        return outcomes - design @ np.linalg.lstsq(design, outcomes)[0]

    left, width = residuals(matrix), outcomes.shape[1]
    error = left.T @ left
    effect = np.sum(residuals(np.delete(matrix, columns, axis=1)) ** 2) - np.trace(error)
    above, below = len(columns) * width, (len(matrix) - matrix.shape[1]) * width
    f = epsilon = np.nan
    if np.trace(error) > 1e-20 * np.sum(outcomes**2):
        f = max(effect, 0) / above / (np.trace(error) / below)
        epsilon = np.trace(error) ** 2 / (width * np.sum(error**2))
    p = stats.f.sf(f, above * epsilon, below * epsilon)
    return {"people": len(matrix), "f": f, "df_term": above, "df": below, "epsilon": epsilon, "p": p}

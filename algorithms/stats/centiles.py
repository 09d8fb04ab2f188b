"""Centiles of lesion load, by quantile regression of log volume on a covariate."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import linprog

MIN_FOR_CENTILES = 20
_LEVELS = np.array([1, 2.5, 5, *range(10, 91, 5), 95, 97.5, 99])
# Added before the logarithm, for people without lesions. Quantiles pass through it unchanged.
_OFFSET_ML = 0.1


@dataclass(frozen=True)
class CentileCurves:
    """For each of `levels` (in %), log volume as a polynomial of the covariate over `span`."""

    span: tuple[float, float]
    levels: NDArray[np.float64]
    coefficients: NDArray[np.float64]

    def volumes_ml(self, values: ArrayLike) -> NDArray[np.float64]:
        """Values × levels. Curves that cross are put back in order (Chernozhukov et al., 2010)."""
        design = _design(values, self.span, len(self.coefficients) - 1)
        return np.maximum(np.exp(np.sort(design @ self.coefficients)) - _OFFSET_ML, 0)

    def centile(self, value: float, volume_ml: float) -> float:
        """The centile of one load. The outermost levels stand for all that lies beyond them."""
        curve = np.log(self.volumes_ml(value)[0] + _OFFSET_ML)
        load = np.log(volume_ml + _OFFSET_ML)
        tied = np.isclose(curve, load, rtol=0, atol=1e-6)
        if tied.any():
            return float(self.levels[tied][[0, -1]].mean())
        return float(np.interp(load, curve, self.levels))


def fit_centiles(values: NDArray, volumes_ml: NDArray) -> CentileCurves:
    """Straight lines under 150 people, parabolas under 500, and cubics from there."""
    people = len(values)
    span = (float(values.min()), float(values.max()))
    degree = min(1 + (people >= 150) + (people >= 500), len(np.unique(values)) - 1)
    design = _design(values, span, degree)
    levels = _LEVELS[np.minimum(_LEVELS, 100 - _LEVELS) * people >= 100]
    # A fitted quantile covers too few new people, by (τ - 1/2) · terms / people (Bai et al., 2021).
    widened = 0.5 + (levels / 100 - 0.5) * (1 + (degree + 1) / people)
    log_volumes = np.log(volumes_ml + _OFFSET_ML)
    fits = [quantile_regression(design, log_volumes, tau) for tau in widened.clip(1e-3, 1 - 1e-3)]
    return CentileCurves(span, levels, np.transpose(fits))


def quantile_regression(design: NDArray, outcome: NDArray, tau: float) -> NDArray[np.float64]:
    """The exact minimiser of the pinball loss, from its dual linear programme."""
    dual = linprog(-outcome, A_eq=design.T, b_eq=(1 - tau) * design.sum(axis=0), bounds=(0, 1))
    return -dual.eqlin.marginals


def _design(values: ArrayLike, span: tuple[float, float], degree: int) -> NDArray[np.float64]:
    scaled = np.interp(np.atleast_1d(np.asarray(values, float)), span, (-1, 1))
    return np.polynomial.legendre.legvander(scaled, degree)

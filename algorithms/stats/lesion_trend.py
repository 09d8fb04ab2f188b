"""The part of the covariate's effect that all voxels share: a curve of log lesion load."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from smallvessel.algorithms.stats.splines import Basis

_INTERVALS = 6
_WEIGHTS = 10.0 ** np.arange(3, -5.5, -0.5)
_FOLDS = 10


@dataclass(frozen=True)
class Curve:
    """A cubic spline of the covariate."""

    basis: Basis
    coefficients: NDArray[np.float64]

    def __call__(self, values: ArrayLike) -> NDArray[np.float64]:
        """The curve at `values`; constant beyond its range."""
        return self.basis.design(values) @ self.coefficients


def fit_trend(values: NDArray, loads: NDArray, span: tuple[float, float]) -> Curve:
    """Log of mean load over the cohort's mean: a Poisson spline, its penalty cross-validated."""
    basis = Basis(*span, _INTERVALS)
    if not loads.any():
        return Curve(basis, np.zeros(basis.size))
    design, relative = basis.design(values), loads / loads.mean()
    # The slope's small share lets the heaviest penalty flatten the curve altogether.
    roughness = basis.gram(2) + 0.1 * basis.gram(1)
    fold = np.argsort(np.argsort(values, kind="stable")) % _FOLDS
    loss = np.zeros(len(_WEIGHTS))
    for held in (fold == number for number in np.unique(fold)):
        for place, weight in enumerate(_WEIGHTS):
            log_mean = design[held] @ _poisson(design[~held], relative[~held], weight * roughness)
            loss[place] += np.sum(np.exp(np.minimum(log_mean, 50)) - relative[held] * log_mean)
    return Curve(basis, _poisson(design, relative, _WEIGHTS[loss.argmin()] * roughness))


def _poisson(design: NDArray, counts: NDArray, penalty: NDArray) -> NDArray[np.float64]:
    penalty = penalty + 1e-4 * np.eye(len(penalty))  # finite even where nobody has a lesion
    coefficients = np.zeros(design.shape[1])
    for _ in range(50):
        mean = np.exp(design @ coefficients)
        step = np.linalg.solve(
            (design.T * mean) @ design + penalty,
            design.T @ (counts - mean) - penalty @ coefficients,
        )
        coefficients += step / max(1.0, np.abs(design @ step).max())
        if np.abs(step).max() < 1e-5:
            break
    return coefficients

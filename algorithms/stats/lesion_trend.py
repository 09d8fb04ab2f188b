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
    held = fold == np.unique(fold)[:, None]
    penalties = _WEIGHTS[:, None, None, None] * roughness
    log_mean = _poisson(design, relative, ~held, penalties) @ design.T
    loss = np.sum(held * (np.exp(np.minimum(log_mean, 50)) - relative * log_mean), axis=(1, 2))
    return Curve(basis, _poisson(design, relative, np.ones(len(values), bool), penalties[loss.argmin(), 0]))


def _poisson(
    design: NDArray, counts: NDArray, used: NDArray[np.bool_], penalty: NDArray
) -> NDArray[np.float64]:
    """Many fits at once: the leading axes of `used` (… × people) and of `penalty` are broadcast."""
    size = design.shape[1]
    penalty = penalty + 1e-4 * np.eye(size)  # finite even where nobody has a lesion
    products = (design[:, :, None] * design[:, None]).reshape(len(design), -1)
    coefficients = np.zeros((*np.broadcast_shapes(used.shape[:-1], penalty.shape[:-2]), size))
    for _ in range(50):
        mean = np.exp(used * (coefficients @ design.T)) * used
        slope = ((counts * used - mean) @ design)[..., None] - penalty @ coefficients[..., None]
        step = np.linalg.solve((mean @ products).reshape(*coefficients.shape, size) + penalty, slope)[..., 0]
        coefficients += step / np.abs(used * (step @ design.T)).max(axis=-1, keepdims=True).clip(1)
        if np.abs(step).max() < 1e-5:
            break
    return coefficients

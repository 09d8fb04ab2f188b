"""Logistic regression with one random intercept, by adaptive Gauss-Hermite quadrature.

statsmodels has only a Bayesian fit of this model, whose estimates depend on its priors.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, sparse, special
from statsmodels.tools.numdiff import approx_fprime

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(25)
# On the scale of log odds. Beyond it nearly every level has one outcome, and the likelihood has no peak.
_MAX_SD = 10.0


def fit_mixed_logistic(
    matrix: NDArray, happened: NDArray[np.bool_], levels: NDArray[np.intp], start: NDArray
) -> tuple[NDArray, NDArray, float]:
    """The fixed effects, their covariance, and the intercepts' SD. Raises LinAlgError if there is no peak."""
    summing = sparse.csr_array((np.ones(len(levels)), (levels, np.arange(len(levels)))))
    observed = happened.astype(float)[:, None]

    def modes(fixed: NDArray, sd: float) -> tuple[NDArray, NDArray]:
        """Of each level's standardised intercept, and the width of its peak."""
        mode = np.zeros((summing.shape[0], 1))
        for _ in range(100):
            chance = special.expit(fixed + sd * mode[levels])
            curvature = 1 + sd**2 * (summing @ (chance * (1 - chance)))
            step = (sd * (summing @ (observed - chance)) - mode) / curvature
            mode += step / np.maximum(1, np.abs(sd * step))
            if np.abs(step).max() < 1e-9:
                break
        return mode, curvature**-0.5

    def objective(point: NDArray) -> tuple[float, NDArray]:
        fixed, sd = (matrix @ point[:-1])[:, None], point[-1]
        mode, width = modes(fixed, sd)
        places = mode + width * _NODES
        odds = fixed + sd * places[levels]
        logs = summing @ (observed * odds - np.logaddexp(0, odds)) - places**2 / 2
        logs += np.log(_WEIGHTS * width) + _NODES**2 / 2
        errors = special.softmax(logs, axis=1)[levels] * (observed - special.expit(odds))
        score = np.append(matrix.T @ errors.sum(axis=1), np.sum(errors * places[levels]))
        return -special.logsumexp(logs, axis=1).sum(), -score

    point = optimize.minimize(objective, np.append(start, 0.5), method="BFGS", jac=True).x
    information = approx_fprime(point, lambda near: objective(near)[1], 1e-4, centered=True)
    information = (information + information.T) / 2
    np.linalg.cholesky(information)
    covariance, score = np.linalg.inv(information), objective(point)[1]
    if not (abs(point[-1]) < _MAX_SD and score @ covariance @ score < 1e-3):
        raise np.linalg.LinAlgError("the likelihood still rises")
    return point[:-1], covariance[:-1, :-1], abs(float(point[-1]))

"""What a volume should look like, given the other volumes of its shell."""

import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.diffusion import harmonics

# The variance expected of a coefficient of order 0, 2 and 4, relative to that of the noise.
PRIOR_VARIANCE = np.array([1e5, 6.0, 0.4])


def leave_one_out(directions: NDArray) -> NDArray:
    """Row v weights the other volumes to predict volume v; b0s, with zero vectors, give a plain mean.

    A Gaussian process on the sphere, as in Andersson and Sotiropoulos (2015).
    """
    count = len(directions)
    if not directions.any():
        return (1 - np.eye(count)) / max(count - 1, 1)
    basis = harmonics.basis(directions, 4)
    covariance = basis * PRIOR_VARIANCE[harmonics.orders(4) // 2] @ basis.T
    precision = np.linalg.inv(covariance + np.eye(count))
    return np.eye(count) - precision / np.diag(precision)[:, None]

"""Random textures and distance maps that are cheap enough to use for every simulated head."""

from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

PERIOD = 96


@cache
def _texture(sigma: float) -> NDArray[np.float32]:
    """Two periods of smooth unit-variance noise, flat, so that any offset gives a new texture."""
    white = np.random.default_rng(round(100 * sigma)).standard_normal((PERIOD,) * 3, np.float32)
    smooth = fft.irfftn(ndimage.fourier_gaussian(fft.rfftn(white), sigma, n=PERIOD), white.shape)
    return np.tile(((smooth - smooth.mean()) / smooth.std()).astype(np.float32).ravel(), 2)


def texture(rng: np.random.Generator, sigma: float) -> NDArray[np.float32]:
    """A periodic cube of Gaussian noise, smoothed by `sigma` voxels. Do not write to it."""
    start = rng.integers(PERIOD**3)
    return _texture(sigma)[start : start + PERIOD**3].reshape((PERIOD,) * 3)


def flat_texture(rng: np.random.Generator, sigma: float, shape: tuple[int, ...]) -> NDArray:
    """One plane of a texture, repeated to fill `shape`."""
    plane = texture(rng, sigma)[0]
    return plane[np.ix_(np.arange(shape[0]) % PERIOD, np.arange(shape[1]) % PERIOD)]


def distance_to(mask: NDArray[np.bool_], limit: int) -> NDArray[np.float32]:
    """Euclidean distance to `mask` in voxels, capped at `limit`.

    The cap makes this several times faster than SciPy's transform.
    """
    squared = np.where(mask, np.uint16(0), np.uint16(limit**2))
    for _ in range(3):
        nearest = squared.copy()
        for step in range(1, min(limit, len(squared))):
            further = squared + np.uint16(step**2)
            np.minimum(nearest[step:], further[:-step], out=nearest[step:])
            np.minimum(nearest[:-step], further[step:], out=nearest[:-step])
        squared = np.ascontiguousarray(nearest.transpose(1, 2, 0))
    return np.sqrt(squared, dtype=np.float32)


def sigmoid(x: NDArray) -> NDArray[np.float32]:
    """The logistic function."""
    return 0.5 + 0.5 * np.tanh(0.5 * x)


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    """A number whose logarithm is uniform."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))

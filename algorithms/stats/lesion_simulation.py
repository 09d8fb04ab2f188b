"""Lesion masks with a known probability map (section 2.2 of Sundaresan et al., 2019)."""

from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, special

_SIGMA = 0.8
_RADIUS = 3


def simulate_masks(probabilities: Iterable[NDArray], rng: np.random.Generator) -> Iterator[NDArray[np.bool_]]:
    """For each map θ, a mask whose voxels are clustered and are lesion with probability θ."""
    impulse = np.eye(2 * _RADIUS + 1)[_RADIUS]
    noise_sd = np.linalg.norm(ndimage.gaussian_filter1d(impulse, _SIGMA, radius=_RADIUS)) ** 3
    for theta in probabilities:
        mask = np.zeros(theta.shape, dtype=bool)
        for box in ndimage.find_objects((theta > 0).astype(np.uint8)):
            # Drawn with a border, so that the variance is the same at the edge.
            white = rng.standard_normal(np.add(theta[box].shape, 2 * _RADIUS), dtype=np.float32)
            noise = ndimage.gaussian_filter(white, _SIGMA, radius=_RADIUS)
            inner = noise[(slice(_RADIUS, -_RADIUS),) * 3] / noise_sd
            mask[box] = inner + special.ndtri(theta[box]) > 0
        yield mask

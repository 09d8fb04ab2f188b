"""The figure for motion, on an ellipse whose ghosts are known."""

import numpy as np
import pytest

from smallvessel.algorithms.anatomy.ghosts import ghosting
from smallvessel.algorithms.anatomy.quality import HIGHEST_GHOSTING
from smallvessel.algorithms.image.volume import Volume

X, Y, _ = np.indices((230, 260, 4)) - np.array([115, 130, 0])[:, None, None, None]
RADIUS = np.hypot(X / 62, Y / 78)
ICV, WHITE = RADIUS < 1, RADIUS < 0.8
HEAD = np.select([ICV, RADIUS < 1.08, RADIUS < 1.15], [1.0, 0.1, 1.5])


def figure(axis=None, noise=0.03, stripped=False):
    spectrum = np.fft.fft2(HEAD, axes=(0, 1))
    if axis is not None:
        moved = np.fft.fft2(np.roll(HEAD, (2, 2), (0, 1)), axes=(0, 1))
        lines = np.isin(np.indices(HEAD.shape)[axis] % 12, (1, 4, 6, 9))
        spectrum[lines] = moved[lines]
    real, imaginary = np.random.default_rng(0).normal(0, noise, (2, *HEAD.shape))
    scan = abs(np.fft.ifft2(spectrum, axes=(0, 1)) + real + 1j * imaginary) * (ICV if stripped else 1)
    return ghosting(Volume(scan, np.diag([1, 1, 5.0, 1])), ICV, WHITE)


@pytest.mark.parametrize("stripped", [False, True])
@pytest.mark.parametrize("axis", [0, 1])
def test_ghosts_along_either_axis_are_found(axis, stripped):
    assert figure(axis, stripped=stripped) > HIGHEST_GHOSTING


@pytest.mark.parametrize("noise", [0.01, 0.06])
def test_noise_is_no_ghost(noise):
    assert figure(noise=noise) < HIGHEST_GHOSTING

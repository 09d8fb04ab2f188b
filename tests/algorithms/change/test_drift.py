import numpy as np
import pytest
from scipy.special import expit

from smallvessel.algorithms.change.drift import local_drift

X, Y, Z = np.indices((60, 61, 62), np.float32) - 30
RADIUS = np.sqrt(X**2 + Y**2 + Z**2)
ZONE, EVERYWHERE = RADIUS < 18, np.ones(RADIUS.shape, bool)


def lesion(radius, contrast=0.5):
    return 1 + contrast * expit((radius - RADIUS) / 0.6)


@pytest.mark.parametrize("seed", range(4))
def test_bias_and_contrast_are_taken_out_and_growth_is_left(seed):
    rng = np.random.default_rng(seed)
    bias = 1 + rng.choice((-0.01, 0.01)) * np.cos(X / 25 + rng.uniform(-0.5, 0.5))
    first, second = lesion(14), lesion(14.2, rng.uniform(0.49, 0.51)) * bias
    growth = (lesion(14.2) - first)[ZONE].sum()
    left = second - first - local_drift((first, second), EVERYWHERE, ZONE)
    assert (second - first)[ZONE].sum() != pytest.approx(growth, rel=0.4)
    assert left[ZONE].sum() == pytest.approx(growth, rel=0.2)


def test_what_stands_out_is_no_drift():
    first = lesion(14)
    faded = first - 0.2 * (RADIUS < 6)
    assert abs(local_drift((first, faded), RADIUS > 8, ZONE)).max() < 1e-3

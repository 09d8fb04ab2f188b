import numpy as np
import pytest

from smallvessel.algorithms.diffusion.gradients import Gradients
from smallvessel.algorithms.diffusion.harmonics import hemisphere
from smallvessel.algorithms.harmonization.noise import noise_energy
from smallvessel.algorithms.harmonization.rish import rish_features
from smallvessel.algorithms.image.volume import Volume

MASK = np.ones((20, 20, 20), bool)


def scan(directions, sigma):
    axes = hemisphere(directions)
    signal = np.exp(-0.4 - 1.2 * axes[:, 0] ** 2) + np.random.default_rng(0).normal(
        0, sigma, (*MASK.shape, directions)
    )
    data = np.concatenate([np.ones((*MASK.shape, 1)), signal], -1).astype(np.float32)
    return Volume(data, np.eye(4)), Gradients(
        np.array([0.0] + [1000] * directions), np.vstack([np.zeros(3), axes])
    )


@pytest.mark.parametrize("directions", [20, 30, 64])
def test_the_estimate_is_what_noise_adds_to_order_4(directions):
    clean, noisy = (rish_features(*scan(directions, s), MASK, 4).data[..., 2].mean() for s in (0, 0.04))
    assert noise_energy(*scan(directions, 0.04), MASK, 4).data.mean() == pytest.approx(
        noisy - clean, rel=0.04
    )


@pytest.mark.parametrize(("directions", "order"), [(16, 4), (12, 2)])
def test_there_is_none_without_order_4_and_spare_directions(directions, order):
    assert noise_energy(*scan(directions, 0.04), MASK, order) is None

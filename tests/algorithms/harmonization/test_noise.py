import numpy as np
import pytest

from smallvessel.algorithms.diffusion.gradients import Gradients
from smallvessel.algorithms.diffusion.harmonics import hemisphere
from smallvessel.algorithms.diffusion.tensor import fit_tensor
from smallvessel.algorithms.harmonization.noise import noise_energy, replace_noise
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
    assert noise_energy(*scan(directions, 0.04), MASK, 4).data[..., 1].mean() == pytest.approx(
        noisy - clean, rel=0.04
    )


def test_order_0_without_its_noise_gives_the_md_of_a_tensor_fit():
    axes, rng = hemisphere(60), np.random.default_rng(0)
    gradients = Gradients(np.array([0.0] + [1000] * 60), np.vstack([np.zeros(3), axes]))
    signal = np.hypot(0.45 + rng.normal(0, 0.06, (*MASK.shape, 60)), rng.normal(0, 0.06, (*MASK.shape, 60)))
    dwi = Volume(np.concatenate([np.ones((*MASK.shape, 1)), signal], -1).astype(np.float32), np.eye(4))
    plain = rish_features(dwi, gradients, MASK, 4)
    quiet = replace_noise(plain, noise_energy(dwi, gradients, MASK, 4), np.zeros(2))
    before, after = (-0.5e-3 * np.log(each.data[..., 0].mean() / (4 * np.pi)) for each in (plain, quiet))
    md = fit_tensor(dwi, gradients, MASK).md.data.mean()
    assert before < 0.992 * md
    assert after == pytest.approx(md, rel=0.002)


@pytest.mark.parametrize(("directions", "order"), [(16, 4), (12, 2)])
def test_there_is_none_without_order_4_and_spare_directions(directions, order):
    assert noise_energy(*scan(directions, 0.04), MASK, order) is None

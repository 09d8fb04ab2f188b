import numpy as np
import pytest
from scipy import ndimage

from smallvessel.algorithms.diffusion.gradients import Gradients
from smallvessel.algorithms.diffusion.harmonics import hemisphere
from smallvessel.algorithms.harmonization.sharpness import (
    at_the_tracts_scale,
    detail_moments,
    diffuse,
    filter_gains,
    filtered_features,
    match_site,
)
from smallvessel.algorithms.image.volume import Volume

SHAPE = (30, 30, 30)
MASK = np.linalg.norm(np.indices(SHAPE) - 14.5, axis=0) < 14


def moments(blur=0.0, noise=0.0, directions=30, order=4, noise_sigma=0.0):
    rng, axes = np.random.default_rng(0), hemisphere(directions)
    tensors = ndimage.gaussian_filter(rng.normal(size=(*SHAPE, 3, 3)), 1.0, axes=(0, 1, 2))
    signal = 0.5 + 0.3 * np.einsum("ni,...ij,nj->...n", axes, tensors, axes)
    signal += blur * np.stack([ndimage.laplace(volume) for volume in np.moveaxis(signal, -1, 0)], -1)
    grain = ndimage.gaussian_filter(rng.normal(size=signal.shape), noise_sigma, axes=(0, 1, 2))
    data = np.concatenate([np.ones((*SHAPE, 1)), signal + noise * grain / grain.std()], -1)
    gradients = Gradients(np.array([0.0] + [1000] * directions), np.vstack([np.zeros(3), axes]))
    return detail_moments(Volume(data.astype(np.float32), np.eye(4)), gradients, MASK, MASK, order)


@pytest.mark.parametrize("blur", [-0.08, 0, 0.06])
@pytest.mark.parametrize("noise_sigma", [0, 0.6])
def test_a_known_blur_is_found_whatever_the_noise(blur, noise_sigma):
    wanted, _ = match_site([moments(blur, 0.01)], None)
    own = moments(0, 0.04, directions=45, noise_sigma=noise_sigma)
    assert match_site([own, None], wanted)[1] == pytest.approx(blur, abs=0.008)


def test_a_site_whose_noise_cannot_be_measured_is_not_filtered():
    assert match_site([moments(directions=6, order=2)], 1.0) == (None, 0)


@pytest.mark.parametrize("weight", [-0.1, 0.1])
def test_gains_filter_the_amplitudes_and_ignore_what_is_outside_the_mask(weight):
    amplitudes = np.random.default_rng(1).uniform(0.8, 1.2, (*SHAPE, 3)) * MASK[..., None]
    gains = filter_gains(Volume(amplitudes**2, np.eye(4)), MASK, weight)
    inner = ndimage.binary_erosion(MASK)
    for order, expected in enumerate((max(weight, 0), weight, 0)):
        plain = amplitudes[..., order]
        filtered = plain + expected * ndimage.laplace(plain)
        np.testing.assert_allclose((gains[..., order] * plain)[inner], filtered[inner], atol=1e-5)
    assert (filter_gains(Volume(MASK[..., None] * np.ones(2), np.eye(4)), MASK, weight) == 1).all()


@pytest.mark.parametrize("weight", [-0.2, 0.2])
def test_a_tract_gets_the_whole_change_of_blur_and_noise_less_of_it(weight):
    everywhere, x = np.ones(SHAPE, bool), np.indices(SHAPE)[0] - 15
    tract, variance = np.exp(-(x**2) / 18), 9 + 2 * weight
    expected = np.sqrt(9 / variance) * np.exp(-(x**2) / (2 * variance))
    error = np.abs(at_the_tracts_scale(tract, everywhere, weight) - expected).max()
    assert error < 0.15 * np.abs(tract - expected).max()
    noise = np.random.default_rng(0).normal(size=SHAPE)
    plain = noise + weight * ndimage.laplace(noise) if weight < 0 else diffuse(noise, everywhere, weight)
    assert abs(np.log(at_the_tracts_scale(noise, everywhere, weight).std())) < 0.7 * abs(np.log(plain.std()))


def test_a_control_counts_with_the_order_2_that_interpolation_would_read():
    rng = np.random.default_rng(2)
    amplitudes = 2 + ndimage.gaussian_filter(rng.normal(size=(*SHAPE, 2)), 0.9, axes=(0, 1, 2))
    found = np.sqrt(filtered_features(Volume(amplitudes**2, np.eye(4)), np.ones(SHAPE, bool), 1).data)
    read = ndimage.map_coordinates(amplitudes[..., 1], rng.uniform(3, 26, (3, 200_000)), order=1)
    inner = (slice(3, 27),) * 3
    assert found[inner][..., 1].std() == pytest.approx(read.std(), rel=0.03)
    assert amplitudes[inner][..., 1].std() > 1.1 * read.std()
    np.testing.assert_allclose(found[..., 0], amplitudes[..., 0], rtol=1e-5)

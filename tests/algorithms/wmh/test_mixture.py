import numpy as np
import pytest
from scipy import ndimage, stats

from smallvessel.algorithms.image.volume import Volume
from smallvessel.algorithms.wmh.bamos import fit_bamos
from smallvessel.algorithms.wmh.mixture import GREY, WHITE, Component, Mixture, Voxels, moments
from smallvessel.algorithms.wmh.model_selection import independent_share, select_model
from smallvessel.algorithms.wmh.scores import dice
from smallvessel.algorithms.wmh.settings import MixtureSettings


def gaussian(mean, variance, weight=1.0, tissue=WHITE):
    return Component(False, tissue, weight, np.atleast_1d(mean), np.atleast_2d(variance))


def white_voxels(values):
    priors = np.zeros((4, len(values)), np.float32)
    priors[WHITE] = 1
    return Voxels(values[None].astype(np.float32), priors, np.zeros(len(values), np.float32))


@pytest.mark.parametrize("channels", [1, 2, 3])
def test_weighted_moments_equal_numpys(channels):
    rng = np.random.default_rng(channels)
    values, weights = rng.normal(5, 1, (channels, 501)).cumsum(0).astype(np.float32), rng.random(501)
    mean, covariance = moments(values, weights.astype(np.float32))
    np.testing.assert_allclose(mean, np.average(values, 1, weights), rtol=1e-5)
    np.testing.assert_allclose(covariance, np.cov(values, aweights=weights, bias=True), rtol=1e-5)


def test_posteriors_follow_the_three_level_formula():
    rng = np.random.default_rng(0)
    voxels = Voxels(rng.normal(size=(2, 50)), rng.dirichlet(np.ones(4), 50).T, rng.random(50))
    spread = np.array([[1.0, 0.3], [0.3, 0.5]])
    parts = (gaussian([0, 1], spread, 0.4), gaussian([1, 0], spread, 1, GREY), Component(True, WHITE, 0.7))
    densities = [stats.multivariate_normal(mean, spread).pdf(voxels.values.T) for mean in ([0, 1], [1, 0])]
    white, grey, outlier = voxels.tissue_priors[WHITE], voxels.tissue_priors[GREY], voxels.outlier_prior
    joint = np.array(
        [
            (1 - outlier) * white * 0.4 * densities[0],
            (1 - outlier) * grey * densities[1],
            outlier * white * 0.7 * 0.05,
        ]
    )
    posteriors, likelihood = Mixture(parts, 0.05, spread).posteriors(voxels)
    np.testing.assert_allclose(posteriors, joint / joint.sum(0), atol=1e-5)
    assert likelihood == pytest.approx(np.log(joint.sum(0)).mean(), abs=1e-5)


@pytest.mark.parametrize(("means", "start"), [([0], [0]), ([0], [-0.3, 0.3]), ([-2, 2], [0])])
def test_split_and_merge_find_the_true_number_of_gaussians(means, start):
    rng = np.random.default_rng(0)
    voxels = white_voxels(rng.choice(means, 4000) + rng.normal(0, 0.6, 4000))
    first = Mixture(tuple(gaussian(mean, 2.0, 1 / len(start)) for mean in start), 0.1, np.array([[0.36]]))
    found = select_model(first, voxels, 4000, max_gaussians=3).components
    assert sorted(component.mean[0] for component in found) == pytest.approx(means, abs=0.1)


def test_smooth_noise_has_fewer_independent_voxels():
    noise, mask = np.random.default_rng(0).normal(size=(50, 50, 50)), np.ones((50, 50, 50), bool)
    assert independent_share(noise, mask) == 1
    expected = (0.9394 / (1.5 * 2.355)) ** 3
    assert independent_share(ndimage.gaussian_filter(noise, 1.5), mask) == pytest.approx(expected, rel=0.2)


@pytest.mark.parametrize("lesion_radius", [0, 4, 11])
def test_lesions_are_found_under_a_bias_field_whatever_their_size(lesion_radius):
    x, y, z = np.mgrid[-28:28, -28:28, -28:28]
    radius = np.sqrt(x**2 + y**2 + z**2)
    labels = np.select([radius < 20, radius < 25], [WHITE, GREY], 0)
    lesion = np.sqrt((x - 5) ** 2 + y**2 + z**2) < lesion_radius
    clean = np.where(lesion, 1.6, np.array([0.2, 1.2, 1.0])[labels])
    scan = clean * np.exp(0.006 * y + 0.0001 * z**2) + np.random.default_rng(0).normal(0, 0.04, x.shape)
    priors = ndimage.gaussian_filter(np.eye(4)[labels], (1, 1, 1, 0))
    fit = fit_bamos(Volume(scan, np.eye(4)), [], radius < 28, priors, MixtureSettings(sample_size=10_000))
    found = (fit.probability > 0.5) & (radius < 19)
    assert dice(found, lesion) > 0.9 if lesion_radius else found.sum() < 10
    assert fit.flair[(labels == WHITE) & ~lesion].std() < 0.045  # the noise alone; the bias would double it

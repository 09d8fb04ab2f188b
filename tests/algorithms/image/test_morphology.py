import numpy as np
import pytest
from scipy import ndimage

from smallvessel.algorithms.image.morphology import distances_at, fill_holes, widened


def blobs(rng, share):
    noise = ndimage.gaussian_filter(rng.normal(size=rng.integers(2, 20, 3)), 0.6)
    return noise > np.quantile(noise, 1 - share) if share < 1 else np.ones(noise.shape, bool)


@pytest.mark.parametrize("share", [0, 0.05, 0.8, 0.9, 1])
@pytest.mark.parametrize("seed", range(4))
def test_filled_holes_and_box_dilation_equal_scipys(seed, share):
    rng = np.random.default_rng(seed)
    mask, reach = np.pad(blobs(rng, share), seed % 2), rng.integers(0, 4, 3)
    assert np.array_equal(fill_holes(mask), ndimage.binary_fill_holes(mask))
    assert np.array_equal(widened(mask, reach), ndimage.maximum_filter(mask, 1 + 2 * reach))


@pytest.mark.parametrize("share", [0.02, 0.6, 1])
@pytest.mark.parametrize("seed", range(4))
def test_distances_at_points_equal_scipys_map(seed, share):
    rng = np.random.default_rng(seed)
    mask, spacing = blobs(rng, share), rng.uniform(0.4, 7, 3)
    points = rng.random(mask.shape) < 0.3
    expected = ndimage.distance_transform_edt(~mask, spacing)[points]
    np.testing.assert_allclose(distances_at(points, mask, spacing), expected, rtol=1e-6)


def test_an_empty_mask_is_infinitely_far_and_no_points_have_no_distances():
    full = np.ones((2, 2, 2), bool)
    assert distances_at(full, ~full, np.ones(3)).tolist() == [np.inf] * 8
    assert distances_at(~full, full, np.ones(3)).size == 0

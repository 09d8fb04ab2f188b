import ants
import numpy as np
import pytest
from scipy import ndimage

from smallvessel.algorithms.anatomy.n4 import n4_field


def biased_head(rng):
    shape = tuple(rng.integers(9, 22, 3))
    x, y, z = np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij")
    tissue = np.where(ndimage.gaussian_filter(rng.normal(size=shape), 1) > 0, 1.3, 1.0)
    gain = np.exp(0.2 * x - 0.1 * y * z + rng.normal(0, 0.02, shape))
    return (tissue * gain).astype(np.float32), x**2 + y**2 + z**2 < rng.uniform(0.6, 1.2)


@pytest.mark.parametrize("levels", [1, 2, 3])
@pytest.mark.parametrize("seed", range(3))
def test_the_field_is_that_of_ants(seed, levels):
    image, mask = biased_head(np.random.default_rng(seed))
    theirs = ants.n4_bias_field_correction(
        ants.from_numpy(image),
        ants.from_numpy(mask.astype(np.float32)),
        shrink_factor=1,
        convergence={"iters": [15] * levels, "tol": 1e-4},
        spline_param=[1, 1, 1],
        return_bias_field=True,
    ).numpy()
    assert np.ptp(theirs[mask]) > 0.1
    np.testing.assert_allclose(n4_field(image, mask, levels), theirs, rtol=1e-3)


def test_an_even_image_has_no_bias():
    image = np.full((8, 9, 10), 3.0)
    assert np.array_equal(n4_field(image, image > 0, 3), np.ones(image.shape))


def test_the_field_is_finite_far_from_the_mask_and_in_a_slab_of_two_slices():
    image, mask = biased_head(np.random.default_rng(0))
    mask[len(mask) // 3 :] = False
    assert np.isfinite(n4_field(image, mask, 3)).all()
    assert np.isfinite(n4_field(image[..., 4:6], mask[..., 4:6], 3)).all()

import numpy as np
from scipy import ndimage

from smallvessel.algorithms.diffusion.interpolation import cubic, linear

RNG = np.random.default_rng(0)
DATA = RNG.normal(size=(9, 7, 8)).astype(np.float32)
TO_VOXEL = np.array([[0, 0.5, 0, 1], [-0.4, 0, 0.1, 3], [0, 0, 2, 0], [0, 0, 0, 1]])
VOXELS = RNG.uniform(-1, 8, (500, 3))
POINTS = (VOXELS - TO_VOXEL[:3, 3]) @ np.linalg.inv(TO_VOXEL[:3, :3]).T
CLAMPED = VOXELS.clip(0, np.array(DATA.shape) - 1)


def test_cubic_is_scipys():
    expected = ndimage.map_coordinates(DATA, CLAMPED.T, order=3, mode="mirror")
    np.testing.assert_allclose(cubic(DATA, POINTS, TO_VOXEL), expected, atol=1e-4)


def test_linear_is_scipys_and_its_gradient_the_difference():
    values, gradients, within = linear(DATA, POINTS, TO_VOXEL)
    np.testing.assert_allclose(values, ndimage.map_coordinates(DATA, CLAMPED.T, order=1), atol=1e-4)
    np.testing.assert_array_equal(within, (VOXELS == CLAMPED).all(axis=1))
    differences = np.array([linear(DATA, POINTS + 1e-3 * step, TO_VOXEL)[0] - values for step in np.eye(3)]).T
    assert np.percentile(np.abs(differences / 1e-3 - gradients)[within], 95) < 0.01

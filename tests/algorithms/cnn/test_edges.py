import numpy as np
import pytest
from scipy import ndimage

from smallvessel.algorithms.cnn.edges import follow_edges
from smallvessel.algorithms.cnn.sampling import Lattice
from smallvessel.algorithms.wmh.scores import dice

SPACING = np.array([0.5, 0.5, 6])


def test_a_smooth_outline_takes_the_ragged_edge_of_the_scan():
    rng = np.random.default_rng(0)
    rough = ndimage.gaussian_filter(rng.normal(size=(80, 80, 3)), (1, 1, 0))
    lesion = np.hypot(*(np.indices((80, 80, 3))[:2] - 40)) + 9 * rough < 10
    smooth = ndimage.gaussian_filter(lesion.astype(np.float32), (3, 3, 0))
    found = follow_edges(smooth, 1 + 0.5 * lesion + rng.normal(0, 0.03, lesion.shape), SPACING)
    assert dice(smooth >= 0.5, lesion) < 0.92 < 0.97 < dice(found >= 0.5, lesion)


def test_nothing_is_added_where_the_network_sees_nothing_or_in_the_next_slice():
    probability, image = np.full((40, 40, 3), 0.05, np.float32), np.ones((40, 40, 3))
    probability[..., 1], image[18:22, 18:22] = 1, 3
    found = follow_edges(probability, image, SPACING)
    assert found[..., [0, 2]].max() < 0.5 < found[20, 20, 1] <= 1


@pytest.mark.parametrize(("pixel_mm", "expected"), [(0.45, 0.8), (0.9, 0.9), (1.3, 1.0)])
def test_thick_slices_keep_fine_pixels(pixel_mm, expected):
    lattice = Lattice.of((400, 20, 400), np.array([pixel_mm, 5, pixel_mm]), finest_pixel_mm=0.8)
    assert lattice.spacing == pytest.approx((expected, 5, expected))

import numpy as np
import pytest
from scipy import ndimage

from smallvessel.algorithms.image.volume import Volume
from smallvessel.algorithms.wmh.filling import fill_lesions

X, Y, Z = np.indices((64, 64, 40)) - np.array([32, 32, 20])[:, None, None, None]
WHITE, VENTRICLE = np.hypot(X, Y) < 26, np.hypot(X + 12, Y) < 5
BESIDE = (np.sqrt((X + 4) ** 2 + Y**2 + Z**2) < 7) & ~VENTRICLE
BLACK_HOLE = np.sqrt((X - 14) ** 2 + Y**2 + Z**2) < 4
WMH = BESIDE | BLACK_HOLE


def scan(lesions, offset):
    image = np.select([VENTRICLE, lesions & BLACK_HOLE, lesions, WHITE], [0.2, 0.3, 0.7, 1], 0.65)
    image = ndimage.gaussian_filter(image * (np.hypot(X, Y) < 30), 0.6) * np.exp(0.008 * X)
    noise = np.random.default_rng(0).normal(0, 0.03, X.shape)
    return Volume((500 * abs(image + noise) + offset).astype(np.float32), np.eye(4))


@pytest.mark.parametrize("offset", [0, -400])
def test_lesions_look_as_if_they_had_never_been(offset):
    ill, healthy = scan(WMH, offset), scan(WMH & False, offset).data
    filled = fill_lesions(ill, WMH, WHITE & ~VENTRICLE).data
    for lesion in (BESIDE, BLACK_HOLE):
        assert filled[lesion].mean() - offset == pytest.approx(healthy[lesion].mean() - offset, rel=0.03)
    assert filled[BLACK_HOLE].std() == pytest.approx(healthy[BLACK_HOLE].std(), rel=0.25)
    rest = ~ndimage.binary_dilation(WMH, iterations=2)
    assert np.array_equal(filled[rest], ill.data[rest])


def test_a_mask_that_spills_into_a_ventricle_does_not_fill_it():
    ill = scan(WMH, 0)
    filled = fill_lesions(ill, ndimage.binary_dilation(WMH, iterations=3), WHITE & ~VENTRICLE).data
    fluid = np.hypot(X + 12, Y) < 4
    assert np.array_equal(filled[fluid], ill.data[fluid])

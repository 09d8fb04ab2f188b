import numpy as np
import pytest

from smallvessel.algorithms.cnn.regions import Region
from smallvessel.algorithms.cnn.rim import Rim
from smallvessel.algorithms.image.volume import Volume

LINING, PLAQUE, DEEP = np.s_[20:22, 10:30, 2], np.s_[20:36, 70:84, 2], np.s_[45:50, 42:47, 2]


def head(spacing=(1, 1, 5)):
    """A ventricle in one slice, with a thin lining, a plaque on its wall and a deep lesion."""
    regions = np.full((60, 90, 5), Region.WHITE_MATTER, np.uint8)
    regions[10:20, :, 2] = Region.LATERAL_VENTRICLE
    probability = np.zeros(regions.shape, np.float32)
    probability[LINING] = probability[PLAQUE] = probability[DEEP] = 0.9
    return Volume(probability, np.diag([*spacing, 1.0])), regions


def test_a_lining_is_like_the_rim_and_a_plaque_on_the_same_wall_is_not():
    likeness = Rim().likeness(*head())
    assert likeness[LINING].min() > 5
    assert likeness[PLAQUE].mean() < 0.5
    assert not likeness[DEEP].any()


@pytest.mark.parametrize("seed", range(3))
def test_it_agrees_with_a_sum_over_all_pairs_of_a_slice(seed):
    rng, rim = np.random.default_rng(seed), Rim(half_load_ml=0.5)
    scan, regions = head((0.8, 0.6, rng.choice((1, 4))))
    data = (rng.random(scan.shape) * (rng.random(scan.shape) < 0.05) * (regions > 2)).astype(np.float32)
    data[data < 0.01] = data[[0, -1]] = data[:, [0, -1]] = 0
    scan = scan.with_data(data)
    points, weights = np.argwhere(data[..., 2]) * (0.8, 0.6), data[..., 2][data[..., 2] > 0]
    wall = np.argwhere(regions[..., 2] == Region.LATERAL_VENTRICLE) * (0.8, 0.6)
    distances = np.minimum(np.linalg.norm(points[:, None] - wall, axis=2).min(1), 10)
    near = weights * np.exp(-0.5 * (np.linalg.norm(points[:, None] - points, axis=2) / rim.scale_mm) ** 2)
    expected = np.maximum(rim.reach_mm - near @ distances / near.sum(1), 0)
    expected /= 1 + (data.sum() * scan.voxel_ml / 0.5) ** 2
    likeness = rim.likeness(scan, regions)
    assert expected.max() > 0.2
    np.testing.assert_allclose(likeness[..., 2][data[..., 2] > 0], expected, atol=0.03)
    assert not np.delete(likeness, 2, axis=2).any()


def test_thick_slices_are_judged_in_their_own_plane():
    scan, regions = head()
    sagittal = Volume(np.moveaxis(scan.data, 2, 0), np.diag([5, 1, 1, 1.0]))
    turned = Rim().likeness(sagittal, np.moveaxis(regions, 2, 0))
    np.testing.assert_allclose(np.moveaxis(turned, 0, 2), Rim().likeness(scan, regions), atol=1e-5)


def test_nothing_is_like_the_rim_without_ventricles_or_without_lesions():
    scan, regions = head()
    assert not Rim().likeness(scan, np.full_like(regions, Region.WHITE_MATTER)).any()
    assert not Rim().likeness(scan.with_data(0 * scan.data), regions).any()

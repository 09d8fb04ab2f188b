from itertools import permutations, product

import numpy as np
import pytest
from scipy import ndimage

from smallvessel.algorithms.image import morphology
from smallvessel.algorithms.image.resample import (
    downsample,
    from_canonical,
    regrid,
    resample,
    sample,
    smooth,
    to_canonical,
)
from smallvessel.algorithms.image.volume import Volume, bounding_box, contiguous, transform_points

AFFINE = np.array([[1.0, 0.1, 0, -20], [-0.1, 2, 0, 5], [0, 0, 3, 40], [0, 0, 0, 1]])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("order", [0, 1, 3])
def test_sampling_equals_scipys(seed, order):
    rng = np.random.default_rng(seed)
    data = rng.random(rng.integers(2, 12, 3), np.float32)
    indices = rng.uniform(-0.49, np.array(data.shape) - 0.51, (500, 3))
    expected = ndimage.map_coordinates(data, indices.T, order=order, mode="nearest")
    found = sample(Volume(data, AFFINE), transform_points(AFFINE, indices), order)
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_beyond_the_outer_face_lies_zero_unless_extended():
    volume = Volume(np.full((3, 3, 3), 7.0), np.eye(4))
    points = np.array([[-0.4, 1, 1], [-0.6, 1, 1], [1, 1, 2.6]])
    assert sample(volume, points).tolist() == [7, 0, 0]
    assert sample(volume, points, extend=True).tolist() == [7, 7, 7]


@pytest.mark.parametrize("shape", [(9, 14, 2), (12, 5, 7, 3)])
def test_smoothing_equals_scipys(shape):
    volume = Volume(np.random.default_rng(0).random(shape, np.float32), AFFINE)
    sigma = [*(2.5 / volume.spacing), 0][: len(shape)]
    expected = ndimage.gaussian_filter(volume.data, sigma, mode="nearest", truncate=3)
    np.testing.assert_allclose(smooth(volume, 2.5).data, expected, atol=1e-5)


def test_all_48_axis_orders_have_one_canonical_form_and_return_from_it():
    data = np.arange(60).reshape(3, 4, 5)
    for order, signs in product(permutations(range(3)), product((1, -1), repeat=3)):
        stored = data[:: signs[0], :: signs[1], :: signs[2]].transpose(order)
        flip = np.diag([*signs, 1.0])
        flip[:3, 3] = (np.array(signs) < 0) * (np.array(data.shape) - 1)
        affine = (AFFINE @ flip)[:, [*order, 3]]
        canonical = to_canonical(Volume(stored, affine))
        assert np.array_equal(canonical.data, data)
        np.testing.assert_allclose(canonical.affine, AFFINE, atol=1e-9)
        assert np.array_equal(from_canonical(data, affine), stored)


def test_downsampling_keeps_things_in_place():
    volume = Volume(np.zeros((40, 30, 20), np.float32), AFFINE)
    volume.data[15:21, 10:15, 8:11] = 1
    small = downsample(volume, 4)
    centres = [np.average(v.grid.points().reshape(-1, 3), 0, v.data.ravel()) for v in (volume, small)]
    np.testing.assert_allclose(*centres, atol=0.2)
    np.testing.assert_allclose(regrid(volume.grid, 4).spacing, 4)


@pytest.mark.parametrize("mm", [1.0, 2.5, 7.0])
def test_dilation_is_by_distance_in_mm(mm):
    spacing = np.array([0.8, 1.0, 2.5])
    mask = np.random.default_rng(1).random((24, 20, 10)) > 0.998
    offsets = (np.argwhere(np.ones_like(mask))[:, None] - np.argwhere(mask)) * spacing
    expected = (np.linalg.norm(offsets, axis=-1).min(1) <= mm + 1e-6).reshape(mask.shape)
    assert np.array_equal(morphology.dilate(mask, mm, spacing), expected)
    assert np.array_equal(morphology.erode(~mask, mm, spacing), ~expected)


@pytest.mark.parametrize("seed", range(6))
def test_dilation_of_solid_shapes_that_touch_the_edges_is_by_distance(seed):
    rng = np.random.default_rng(seed)
    spacing, mm = rng.uniform(0.5, 3, 3), rng.uniform(0.4, 9)
    mask = ndimage.gaussian_filter(rng.normal(size=(30, 26, 22)), 3) > 0.02
    expected = ndimage.distance_transform_edt(~mask, spacing) ** 2 <= mm**2 + 1e-2
    assert np.array_equal(morphology.dilate(np.asfortranarray(mask), mm, spacing), expected)


@pytest.mark.parametrize("axes", list(permutations(range(3))))
def test_a_contiguous_copy_holds_the_same_values_in_any_memory_order(axes):
    data = np.arange(60).reshape(3, 4, 5).transpose(axes)[::-1]
    assert contiguous(data).flags.c_contiguous
    assert np.array_equal(contiguous(data), data)


def test_closing_bridges_a_gap_without_growing_to_the_edge():
    mask = np.zeros((20, 20, 20), bool)
    mask[1:19, 5:15, 5:15] = True
    mask[9:11] = False
    closed = morphology.close(mask, 3, np.ones(3))
    assert closed[9:11, 10, 10].all()
    assert bounding_box(closed) == bounding_box(mask)


def test_a_mask_of_zeros_and_ones_has_the_distances_and_erosion_of_a_boolean_one():
    mask = np.pad(np.ones((5, 5, 5), np.uint8), 3)
    assert morphology.distance_to(mask, np.ones(3))[:6, 5, 5].tolist() == [3, 2, 1, 0, 0, 0]
    np.testing.assert_array_equal(morphology.erode(mask, 1, np.ones(3)), ndimage.binary_erosion(mask))


@pytest.mark.parametrize("spacing", [0.7, (2.5, 1, 4), 5])
@pytest.mark.parametrize("extend", [False, True])
def test_a_grid_with_parallel_axes_gets_what_its_points_would(spacing, extend):
    volume = Volume(np.random.default_rng(0).random((9, 8, 7, 2), np.float32), AFFINE)
    grid = regrid(volume.grid, spacing)
    wider = grid.cropped(tuple(slice(-2, size + 1) for size in grid.shape))
    expected = sample(volume, wider.points(), extend=extend)
    np.testing.assert_allclose(resample(volume, wider, extend=extend).data, expected, atol=1e-4)
    sigmas = np.sqrt(np.maximum(np.square(spacing) - volume.spacing**2, 0)) / 2.355
    expected = sample(smooth(volume, sigmas), grid.points(), extend=True)
    np.testing.assert_allclose(downsample(volume, spacing).data, expected, atol=1e-4)

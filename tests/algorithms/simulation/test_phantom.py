from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from smallvessel.algorithms.cnn.inputs import NEIGHBOUR_MM
from smallvessel.algorithms.cnn.regions import Region
from smallvessel.algorithms.image.volume import Volume
from smallvessel.algorithms.simulation import patches
from smallvessel.algorithms.simulation.fields import distance_to
from smallvessel.algorithms.simulation.head import head_from_labels
from smallvessel.algorithms.simulation.lesions import LesionShape
from smallvessel.algorithms.simulation.outlining import outline
from smallvessel.algorithms.simulation.patches import lesion_cube, lesion_patch, region_patch
from smallvessel.algorithms.simulation.phantom import (
    DRAWN,
    REGION_BITS,
    UNSURE,
    WHITE_LEVEL,
    simulate_phantom,
)
from smallvessel.algorithms.simulation.real import measure_scan, real_phantom, real_scan
from smallvessel.algorithms.simulation.slicing import Stack, cut_slices
from smallvessel.algorithms.simulation.tissues import REGION_OF, Tissue, tissues_from_labels


@pytest.fixture(scope="module")
def head(toy_label_map):
    return head_from_labels(toy_label_map)


@pytest.fixture(scope="module")
def phantoms(head):
    shape = LesionShape.from_mask(np.random.default_rng(0).random((40, 40, 40)) > 0.9, np.eye(4))
    return [simulate_phantom(head, np.random.default_rng(seed), [shape]) for seed in range(12)]


def test_capped_distance_matches_scipy():
    mask = np.random.default_rng(0).random((20, 31, 5)) > 0.998
    assert np.allclose(distance_to(mask, 7), np.minimum(ndimage.distance_transform_edt(~mask), 7))


def test_a_seed_fixes_the_phantom(head):
    first, again, other = (simulate_phantom(head, np.random.default_rng(seed)) for seed in (1, 1, 2))
    assert np.array_equal(first.signal, again.signal)
    assert not np.array_equal(first.signal, other.signal)


def test_lesions_are_bright_vary_in_load_and_spare_cortex_and_fluid(head, phantoms):
    loads = [np.count_nonzero(phantom.excess > 0.2 * WHITE_LEVEL) for phantom in phantoms]
    folia = head.tissue == Tissue.CEREBELLAR_CORTEX
    assert max(loads) > 5 * max(min(loads), 1)
    for phantom in phantoms:
        assert not phantom.excess[(head.tissue < Tissue.CAUDATE) & ~folia].any()
        assert np.median(phantom.signal[head.tissue == Tissue.VENTRICLE]) < 0.6 * WHITE_LEVEL
        if len(phantom.lesion_points):
            assert np.median(phantom.signal.ravel()[phantom.lesion_points]) > 1.1 * WHITE_LEVEL


def test_white_matter_is_on_the_scale_that_the_networks_get_from_a_real_scan(head, phantoms):
    for phantom in phantoms:
        spared = (head.tissue == Tissue.WHITE) & (phantom.excess < 0.4 * phantom.contrast * WHITE_LEVEL)
        assert np.median(phantom.signal[spared]) / WHITE_LEVEL == pytest.approx(1, abs=0.03)


def test_thin_slices_match_scipy_at_any_angle(phantoms):
    axes = np.linalg.qr(np.random.default_rng(3).normal(size=(3, 3)))[0]
    stack = Stack(np.array([40.0, 48, 40]), axes, (3, 20, 24), 2.0, 1.0, warped=False)
    steps = (np.indices(stack.shape).T - np.array(stack.shape) // 2) * (2, 1, 1)
    expected = ndimage.map_coordinates(
        phantoms[0].signal / WHITE_LEVEL, (stack.centre + steps @ axes.T).T, order=1
    )
    assert np.allclose(cut_slices(phantoms[0], stack).signal, expected, atol=1e-4)


def test_a_thick_slice_dilutes_a_thin_lesion_until_it_is_not_drawn(phantoms):
    excess = np.zeros_like(phantoms[0].excess)
    excess[40, 45:52, 37:44] = 0.5 * WHITE_LEVEL
    labels = np.full_like(excess, Region.WHITE_MATTER)
    phantom = replace(phantoms[0], signal=WHITE_LEVEL + excess, excess=excess, labels=labels, contrast=0.5)
    thin, thick = (
        cut_slices(phantom, Stack(np.array([40.0, 48, 40]), np.eye(3), (1, 16, 16), mm, mm, warped=False))
        for mm in (1.0, 8.0)
    )
    assert thin.signal.max() == pytest.approx(1.5)
    assert thick.signal.max() == pytest.approx(1 + 0.5 / 8, abs=0.02)
    for slices, mm, area in ((thin, 1, 49), (thick, 8, 0)):
        assert outline(slices.excess, slices.signal, slices.signal, 0.5, phantom.disease, mm).sum() == area


@pytest.mark.parametrize(
    ("cut", "shape"),
    [(region_patch, (3, 32, 32)), (lesion_patch, (6, 32, 32)), (lesion_cube, (4, 32, 32, 32))],
)
def test_patches_are_finite_with_targets_that_sum_to_one(phantoms, cut, shape):
    for seed, phantom in enumerate(phantoms):
        patch = cut(phantom, np.random.default_rng(seed), 32)
        assert (patch.inputs.shape, patch.inputs.dtype) == (shape, np.float32)
        assert np.isfinite(patch.inputs).all()
        assert np.allclose(patch.target.sum(-1), 1, atol=1e-4)


def test_only_stage_two_sees_fine_pixels_and_only_in_thick_slices(phantoms, monkeypatch):
    def stacks(cut, **options):
        seen = []
        monkeypatch.setattr(patches, "cut_slices", lambda *args: seen.append(args[1]) or cut_slices(*args))
        for seed in range(60):
            cut(phantoms[0], np.random.default_rng(seed), 16, **options)
        return seen

    fine = stacks(lesion_patch, finest_pixel_mm=0.43)
    assert 0.3 < min(stack.pixel_mm for stack in fine) < 0.5
    thin = [stack for stack in fine if stack.step_mm == NEIGHBOUR_MM]
    assert min(stack.pixel_mm for stack in thin + stacks(region_patch) + stacks(lesion_patch)) > 0.7


def test_a_real_scan_keeps_its_mask_and_leaves_out_what_is_unknown(toy_label_map):
    affine = np.diag([1, 1, 4, 1.0])
    regions = Volume(REGION_OF[tissues_from_labels(toy_label_map)][..., ::4], affine)
    mask = np.zeros(regions.shape, np.uint8)
    mask[58:64, 45:51, 13], mask[20:24, 45:49, 13] = 1, 2
    flair = regions.with_data(300 * (regions.data > Region.OTHER_VENTRICLE) * (1 + 0.5 * (mask > 0)))

    labelled = real_scan(flair, regions, mask=mask)
    assert [np.count_nonzero(labelled.labels & flag) for flag in (DRAWN, UNSURE)] == [36 * 4, 16 * 4]
    assert np.allclose(labelled.signal[labelled.labels & DRAWN > 0], 1.5 * WHITE_LEVEL, atol=2)

    unlabelled = real_scan(flair, regions, probability=(mask == 1).astype(np.float32))
    assert (unlabelled.labels[labelled.labels & DRAWN > 0] & UNSURE).all()
    painted = real_phantom(unlabelled, np.random.default_rng(0), measure_scan(unlabelled))
    assert painted.excess.any()
    assert (painted.labels[painted.excess > 0] & REGION_BITS >= Region.DEEP_GREY).all()

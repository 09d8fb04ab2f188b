import numpy as np
import pytest

from smallvessel.algorithms.errors import InputError
from smallvessel.algorithms.harmonization.matching import Demographics, remaining_offsets, trend_contrasts
from smallvessel.algorithms.harmonization.scales import LARGEST_SCALES, scale_maps, scales_at, site_features
from smallvessel.algorithms.image.volume import Grid, Volume
from smallvessel.algorithms.image.warp import Registration

GRID = Grid((24, 24, 24), np.diag([4.0, 4, 4, 1]))
OFFSETS = GRID.points() - 46
RADIUS = np.linalg.norm(OFFSETS, axis=-1)
ENERGY = np.array([2.5, 0.1, 0.01], np.float32)


def control(factors=1.0, mask=RADIUS < 38, ventricle_mm=0, orders=3):
    energy = ENERGY * np.broadcast_to(factors, (*GRID.shape, 3)) * mask[..., None]
    energy[ventricle_mm > RADIUS] *= 0.02
    return Volume(energy[..., :orders].astype(np.float32), GRID.affine), mask, Registration(np.eye(4))


def site(*controls):
    return site_features(iter(controls), GRID, np.zeros((len(controls), 2)))


def test_a_scale_is_the_root_of_the_ratio_of_mean_energies():
    gain = (1 + OFFSETS[..., :1] / 200) * [1, 0.64, 2]
    found = scale_maps(site(control(0.8), control(1.2)), site(control(gain)))
    np.testing.assert_allclose(found.data[RADIUS < 24], gain[RADIUS < 24] ** -0.5, rtol=0.003)


def test_a_small_site_is_blurred_but_its_scales_show_no_edges_for_that():
    stripes = control(1.5 + np.sin(OFFSETS[..., :1] / 4))
    many, one = site(*[stripes] * 15), site(stripes)
    assert one.energy.data[RADIUS < 20, 1].std() < 0.6 * many.energy.data[RADIUS < 20, 1].std()
    for pair in ((many, one), (one, many)):
        np.testing.assert_allclose(scale_maps(*pair).data[RADIUS < 20], 1, atol=0.01)


def test_only_shared_orders_are_scaled():
    assert scale_maps(site(control()), site(control(orders=2))).shape[3] == 2


def test_neither_the_edge_nor_ventricles_are_taken_for_the_scanner():
    rim = np.where(RADIUS > 28, 1e-6, 0.81)[..., None]
    found = scale_maps(site(control()), site(control(rim, RADIUS < 30, ventricle_mm=14)))
    np.testing.assert_allclose(found.data, 1 / 0.9, rtol=0.002)


def test_a_dead_region_is_held_at_the_limits():
    dead = np.where((OFFSETS[..., :1] > 15) & [False, True, True], 0, 1)
    found = scale_maps(site(control()), site(control(dead))).data
    np.testing.assert_allclose(found.max(axis=(0, 1, 2)), [1, *LARGEST_SCALES[1:]], rtol=1e-5)


def test_sites_without_a_common_region_are_refused():
    top, bottom = (site(control(mask=(RADIUS < 38) & (sign * OFFSETS[..., 2] > 8))) for sign in (1, -1))
    with pytest.raises(InputError, match="no common part"):
        scale_maps(top, bottom)


def test_what_matching_left_of_age_and_sex_is_not_taken_for_the_scanner():
    def group(people):
        factors = np.exp(-0.006 * (people[:, 0] - 70) + 0.04 * people[:, 1])
        return site_features(map(control, factors), GRID, trend_contrasts(people)), Demographics.of(people)

    reference, goal = group(np.column_stack([np.linspace(55, 85, 12), np.arange(12) % 2]))
    older_men, own = group(np.array([[75.0, 0], [79, 0], [83, 0]]))
    assert scale_maps(reference, older_men).data[12, 12, 12, 1] > 1.035
    adjusted = scale_maps(reference.expected_at(remaining_offsets(own, goal)), older_men)
    np.testing.assert_allclose(adjusted.data, 1, atol=0.002)


def test_scales_follow_the_registration_to_the_scan():
    affine = np.eye(4)
    affine[0, 3] = 8
    field = Volume(np.full((*GRID.shape, 3), [4, 0, 0], np.float32), GRID.affine)
    registration = Registration(affine, field, field.with_data(-field.data))
    mask = Volume(RADIUS < 20, GRID.affine)
    found = scales_at(Volume(GRID.points()[..., :1], GRID.affine), registration, mask)
    np.testing.assert_allclose(found[:, 0], GRID.points()[mask.data][:, 0] - 12, atol=1e-4)

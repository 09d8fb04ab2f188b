"""Change between visits of a phantom whose truth is a formula."""

from dataclasses import replace

import numpy as np
import pytest

from smallvessel.algorithms.change.comparison import compare_visits
from smallvessel.algorithms.change.lesions import GAINED, Change
from smallvessel.algorithms.change.maps import draw_change
from smallvessel.algorithms.change.protocol import sidecar_flags
from smallvessel.algorithms.change.space import find_space

MOVED = {"degrees": 8, "shift_mm": 1.5, "seed": 1}
GROWS, SHRINKS, VANISHES, CAVITATES = (16, 12, 8), (-17, -14, 6), (-15, 14, -6), (15, -14, -8)
APPEARS = (0, -8, 19)


def ball_ml(radius):
    return 4 / 3 * np.pi * radius**3 / 1000


def near(visit, centre, mm):
    return np.linalg.norm(visit.flair.grid.points() - centre, axis=-1) < mm


@pytest.fixture(scope="module")
def make_visit(phantom):
    return phantom.make_visit


@pytest.fixture(scope="module")
def baseline(make_visit):
    return make_visit()


@pytest.fixture(scope="module")
def later(make_visit, phantom):
    lesions = phantom.LESIONS | {GROWS: 6.5, SHRINKS: 4.0, APPEARS: 3.0}
    del lesions[VANISHES]
    return make_visit(lesions, cavities={CAVITATES: 3.5}, **MOVED)


@pytest.fixture(scope="module")
def changed(baseline, later):
    return compare_visits((baseline, later))


def test_each_kind_of_change_has_its_volume(changed):
    truth = {
        "grown": ball_ml(6.5) - ball_ml(4.5),
        "new": ball_ml(3),
        "shrunk": ball_ml(5.5) - ball_ml(4),
        "vanished": ball_ml(3.5),
    }
    assert {kind: changed.markers[f"wmh_{kind}_ml"] for kind in truth} == pytest.approx(truth, rel=0.2)
    assert changed.markers["wmh_cavitated_ml"] == pytest.approx(ball_ml(3.5), rel=0.4)
    assert changed.markers["new_lesion_count"] == 1 and not changed.flags


def test_edges_that_each_move_too_little_to_stand_out_still_add_up(make_visit):
    places = [(x, y, z) for x in (-19, 19) for y in (-14, 0, 14) for z in (-7, 7)]
    radii = 4.5, 4.7
    first = make_visit(dict.fromkeys(places, radii[0]), slice_mm=5)
    second = make_visit(dict.fromkeys(places, radii[1]), slice_mm=5, **MOVED)
    found, back = (compare_visits(visits).markers for visits in ((first, second), (second, first)))
    assert found["wmh_net_ml"] == pytest.approx(len(places) * (ball_ml(4.7) - ball_ml(4.5)), rel=0.25)
    assert back["wmh_lost_ml"] == pytest.approx(found["wmh_gained_ml"], rel=0.01)
    assert found["new_lesion_count"] == 0


@pytest.mark.parametrize(("probability", "count"), [(0.05, 1), (0.0, 0)])
def test_a_plain_change_settles_a_lesion_that_the_mask_only_hints_at(probability, count, baseline, later):
    faint = np.where(near(later, APPEARS, 9), probability * later.wmh, later.probability)
    found = compare_visits((baseline, replace(later, probability=faint, wmh=faint >= 0.5))).markers
    assert found["new_lesion_count"] == count
    assert found["wmh_new_ml"] == pytest.approx(count * ball_ml(3), rel=0.25)


def test_a_new_lesion_beside_growth_is_new(make_visit, phantom):
    thread = {(-2 + step, -12, 18): 1.1 for step in range(8)}
    first = make_visit(phantom.LESIONS | {(9, -12, 18): 3.5})
    second = make_visit(phantom.LESIONS | {(9, -12, 18): 4.5, (-4, -12, 18): 3.0} | thread, **MOVED)
    found = compare_visits((first, second)).markers
    assert found["new_lesion_count"] == 1
    assert found["wmh_grown_ml"] == pytest.approx(ball_ml(4.5) - ball_ml(3.5), rel=0.2)


def test_regions_add_up_and_hold_what_changed_in_them(changed):
    found = changed.markers
    assert found["wmh_gained_frontal_ml"] == pytest.approx(found["wmh_grown_ml"])
    assert found["wmh_lost_occipital_ml"] == pytest.approx(found["wmh_shrunk_ml"])
    assert found["wmh_net_periventricular_ml"] + found["wmh_net_deep_ml"] == pytest.approx(
        found["wmh_net_ml"]
    )


def test_the_map_agrees_with_the_table_and_lies_on_the_lesions(changed, baseline, later):
    labels = draw_change((baseline, later), changed.pair, changed.lesions, 0)
    gained_ml = np.isin(labels.data, GAINED).sum() * labels.voxel_ml
    assert gained_ml == pytest.approx(changed.markers["wmh_gained_ml"], rel=0.02)
    places = zip(list(Change)[1:], (GROWS, APPEARS, SHRINKS, VANISHES, CAVITATES), strict=True)
    for kind, centre in places:
        assert near(baseline, centre, 9)[labels.data == kind].mean() == 1


def test_swapped_visits_swap_gain_and_loss(make_visit, baseline, phantom):
    other = make_visit(phantom.LESIONS | {GROWS: 6.5, SHRINKS: 3.5}, ventricle_mm=0.5, slice_mm=5, **MOVED)
    forth, back = compare_visits((baseline, other)), compare_visits((other, baseline))
    assert forth.markers["wmh_gained_ml"] == pytest.approx(back.markers["wmh_lost_ml"], rel=0.01)
    assert forth.markers["wmh_lost_ml"] == pytest.approx(back.markers["wmh_gained_ml"], rel=0.01)
    assert forth.markers["ventricle_change_ml"] == pytest.approx(
        -back.markers["ventricle_change_ml"], rel=0.01
    )
    assert (
        forth.markers["wmh_lost_ml"] > 0.2 and "3 mm to 1.5 × 1.5 × 5 mm" in forth.flags["protocol_changed"]
    )


@pytest.mark.parametrize("contrast", [1.05, 1.3])
def test_another_pose_bias_and_contrast_are_no_change(contrast, make_visit, baseline):
    other = make_visit(contrast=contrast, **MOVED)
    found = compare_visits((baseline, other)).markers
    assert (baseline.wmh.sum() - other.wmh.sum()) * other.flair.voxel_ml != pytest.approx(0, abs=0.05)
    assert found["wmh_gained_ml"] + found["wmh_lost_ml"] < 0.02 * found["wmh_stable_ml"]
    assert abs(found["brain_change_percent"]) < 0.3
    assert found["slice_angle_degrees"] == pytest.approx(8 * np.hypot(0.9, 0.3), abs=0.1)


def test_a_scan_has_not_changed_from_itself(baseline):
    found = compare_visits((baseline, baseline)).markers
    assert found["wmh_gained_ml"] == found["wmh_lost_ml"] == 0 < found["wmh_detectable_ml"]
    assert found["brain_change_percent"] == pytest.approx(0, abs=1e-3)


def test_atrophy_is_told_from_the_scanners_scaling(make_visit, baseline):
    other = make_visit(brain_scale=0.99, scanner_scale=1.01, **MOVED)
    found = compare_visits((baseline, other)).markers
    assert found["scanner_scaling_percent"] == pytest.approx(3.03, abs=0.3)
    assert found["brain_change_percent"] == pytest.approx(-2.97, abs=0.4)


@pytest.mark.parametrize("how", [{"shift_mm": 1}, {"heights": (-45, 27), "shift_mm": -2}])
def test_a_skull_that_the_scan_cuts_shows_no_scaling(how, make_visit, baseline):
    assert find_space((baseline, make_visit(seed=2, **how))).scanner_scaling == pytest.approx(1, abs=0.005)


def test_wider_ventricles_are_measured_and_are_no_lesion(make_visit, baseline):
    other = make_visit(ventricle_mm=1, **MOVED)
    found = compare_visits((baseline, other)).markers
    truth = 4 / 3 * np.pi * 6 * 16 * 6 * ((7 / 6) ** 3 - 1) / 1000
    assert found["ventricle_change_ml"] == pytest.approx(truth, rel=0.15)
    assert found["wmh_gained_ml"] + found["wmh_lost_ml"] < 0.04 * found["wmh_stable_ml"]


def test_users_masks_and_either_visits_exclusions_hold(baseline, later):
    first = replace(baseline, probability=None, excluded=near(baseline, GROWS, 10))
    second = replace(later, probability=None, wmh=later.wmh & ~near(later, APPEARS, 10))
    found = compare_visits((first, second)).markers
    assert found["wmh_gained_ml"] == 0 and found["wmh_lost_ml"] > 0.4


def test_visits_that_hardly_overlap_get_no_number(make_visit):
    found = compare_visits((make_visit(heights=(-45, 6)), make_visit(heights=(-6, 45))))
    assert not found.markers and found.notes and list(found.flags) == ["little_overlap"]


def test_what_one_visit_did_not_scan_is_not_lost(make_visit, baseline):
    found = compare_visits((baseline, make_visit(heights=(-9, 45), seed=1)))
    assert found.markers["wmh_lost_ml"] == 0 and "partial_overlap" in found.flags


def test_a_scan_in_which_the_head_moved_is_flagged(baseline):
    voxels = baseline.flair.data.copy()
    voxels[..., ::2] = np.roll(voxels[..., ::2], 5, axis=0)
    moved = replace(baseline, flair=baseline.flair.with_data(voxels))
    assert "poor_alignment" in compare_visits((baseline, moved)).flags


def test_sidecars_differ_only_where_both_speak():
    first = {"Manufacturer": "SIEMENS", "MagneticFieldStrength": 3, "EchoTime": 0.1, "RepetitionTime": 9}
    second = {"Manufacturer": "Siemens", "MagneticFieldStrength": 1.5, "EchoTime": 0.101, "InversionTime": 2}
    found = sidecar_flags(first, second)
    assert found == {"scanner_changed": ["MagneticFieldStrength goes from 3 to 1.5"], "protocol_changed": []}

import numpy as np
import pytest
from scipy import ndimage, special

from smallvessel.algorithms.cnn.tidying import drop_small, stricter
from smallvessel.algorithms.image.volume import Volume
from smallvessel.algorithms.wmh import calibration
from smallvessel.algorithms.wmh.calibration import MIN_SIZES_MM3, STRICTNESSES, agreement, choose
from smallvessel.algorithms.wmh.scores import score
from smallvessel.interfaces.wmh.calibration import summarise

SPACING = np.array([1, 1, 3.0])


def rated(seed, strictness, size):
    """A probability map, and the mask of a rater with known habits."""
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(48, 48, 10)), (1.5, 1.5, 0.6))
    probability = special.expit(5 * noise / noise.std() - 7).astype(np.float32)
    mask = drop_small(stricter(probability, strictness) >= 0.5, SPACING, size)
    return probability, Volume(mask.astype(np.uint8), np.diag([*SPACING, 1]))


def scored(seed, strictness, size):
    probability, reference = rated(seed, strictness, size)
    return agreement(probability, 0.5, reference)


def test_the_table_holds_the_scores_of_the_masks_that_the_app_would_make():
    probability, reference = rated(0, 1, 10)
    labels = np.roll(reference.data, 1, 0)
    labels[:, ::7] = 2
    table = agreement(probability, 0.4, reference := reference.with_data(labels))
    for choice in ((3, 0), (16, 4), (22, 7)):
        mask = stricter(probability, STRICTNESSES[choice[0]]) >= 0.4
        expected = score(drop_small(mask, SPACING, MIN_SIZES_MM3[choice[1]]), reference)
        for name in ("volume_ml", "dice", "lesion_f1"):
            assert getattr(table, name)[choice] == pytest.approx(expected[name])


@pytest.mark.parametrize(("strictness", "size"), [(0, 0), (2.5, 15), (-1.5, 30)])
def test_a_raters_habits_are_recovered(strictness, size):
    row, column = choose([scored(seed, strictness, size) for seed in range(4)])
    assert (STRICTNESSES[row], MIN_SIZES_MM3[column]) == (strictness, size)


def test_scans_that_disagree_move_the_strictness_less_than_scans_that_agree():
    agreed, disputed = (
        STRICTNESSES[choose([scored(seed, one, 0) for seed, one in enumerate(raters)])[0]]
        for raters in ((2, 2, 2), (0, 2, 4))
    )
    assert 0 < disputed < agreed == 2


def test_a_scan_that_is_left_out_has_no_say_in_its_own_settings():
    found = summarise({"a": scored(0, 2, 0), "b": scored(1, 2, 0), "odd": scored(2, -2, 0)}, {})
    assert found.options["wmh_strictness"] == found.rows[2]["left_out_strictness"] == 2
    assert found.rows[2]["left_out_error_percent"] < -50


def test_the_limits_hold_95_percent_of_new_scans_even_from_three():
    draws = np.random.default_rng(0).normal(0.1, 0.2, (1500, 4))
    limits = np.array([calibration.limits_of_agreement(row[:3]) for row in draws])
    new = np.exp(draws[:, 3])
    assert np.mean((limits[:, 0] < new) & (new < limits[:, 1])) == pytest.approx(0.95, abs=0.02)


@pytest.mark.parametrize(("count", "words"), [(1, "One scan cannot"), (2, "very little"), (4, "rough")])
def test_few_scans_are_said_to_show_little(count, words):
    found = summarise({str(seed): scored(seed, 1, 0) for seed in range(count)}, {})
    assert words in found.warnings[0]
    assert ("left_out_ml" in found.rows[0], "95%" in found.summary[-1]) == (count > 1, count > 2)


def test_a_healthy_scan_counts_and_a_wrong_mask_is_named():
    scans = {str(seed): scored(seed, 1, 0) for seed in range(4)}
    scans["healthy"] = scored(4, 40, 0)
    assert not summarise(scans, {}).warnings
    scans["swapped"] = agreement(rated(5, 1, 0)[0], 0.5, rated(6, 1, 0)[1])
    (warning,) = summarise(scans, {}).warnings
    assert "on swapped." in warning

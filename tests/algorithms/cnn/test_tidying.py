import numpy as np
import pytest
from scipy import ndimage, special

from smallvessel.algorithms.cnn.tidying import drop_small, lower_peaks, stricter


@pytest.mark.parametrize("seed", range(4))
def test_at_any_threshold_just_the_lesions_with_a_high_peak_are_left(seed):
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(40, 36, 16)), 1.2)
    log_odds = 4 * noise / noise.std() - 6
    probability = np.asfortranarray(special.expit(log_odds), np.float32)
    lowered = lower_peaks(probability, 2.0)
    for level in (-2, 0, 1.5):
        parts, count = ndimage.label(log_odds >= level, np.ones((3, 3, 3)))
        sure = np.unique(parts[log_odds >= level + 2])
        assert 0 < len(sure) < count
        assert np.array_equal(lowered >= special.expit(level), np.isin(parts, sure))


def test_no_lesion_stays_no_lesion():
    assert not lower_peaks(np.zeros((4, 5, 6), np.float32), 2.0).any()


def test_strictness_shifts_the_log_odds():
    probability = np.array([0, 0.2, 0.5, 0.99, 1], np.float32)
    assert np.allclose(special.logit(stricter(probability, 1.5)), special.logit(probability) - 1.5, atol=1e-4)


def test_a_lesion_of_just_the_least_size_stays_and_corners_join():
    mask = np.zeros((9, 9, 3), bool)
    mask[1, 1, 0] = mask[2, 2, 1] = mask[7, 7, 2] = True
    kept = drop_small(mask, np.array([1, 0.99999, 3]), 6)
    assert np.argwhere(kept).tolist() == [[1, 1, 0], [2, 2, 1]]

import numpy as np
import pytest

from smallvessel.algorithms.wmh.combination import combine, disagreement


@pytest.mark.parametrize("threshold", [0.35, 0.5, 0.7])
def test_the_mixture_decides_only_near_the_networks_threshold(threshold):
    network = np.array([0.0, threshold - 0.01, threshold + 0.01, 1.0])
    assert (combine(network, threshold, np.ones(4)) >= 0.5).tolist() == [False, True, True, True]
    assert (combine(network, threshold, np.zeros(4)) >= 0.5).tolist() == [False, False, False, True]


@pytest.mark.parametrize(("voxel_ml", "flags"), [(1.0, {"wmh_methods_disagree"}), (0.1, set())])
def test_disagreement_is_flagged_only_for_a_load_that_matters(voxel_ml, flags):
    value, found = disagreement(np.arange(18) < 10, np.arange(18) >= 8, voxel_ml)
    assert (value, set(found)) == (pytest.approx(0.8), flags)

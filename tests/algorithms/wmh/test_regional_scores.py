from itertools import product

import numpy as np
import pytest

from smallvessel.algorithms.cnn.regions import Region
from smallvessel.algorithms.image.volume import Volume
from smallvessel.algorithms.wmh.comparison import paired_test
from smallvessel.algorithms.wmh.regional_scores import contrast_ratio, scores_by_region
from smallvessel.algorithms.wmh.robustness import add_spikes


@pytest.fixture
def layers():
    labels = np.full((12, 10, 10), Region.WHITE_MATTER)
    labels[0], labels[-1] = Region.LATERAL_VENTRICLE, Region.CORTEX
    return Volume(labels, np.eye(4))


def test_regions_count_the_layers_beside_ventricle_and_cortex(layers):
    truth, found = np.zeros((2, *layers.shape), bool)
    truth[1:3], found[2:4], found[9] = True, True, True
    rows = {row["region"]: row for row in scores_by_region(found, layers.with_data(truth * 1), layers)}
    assert len(rows) == 7
    assert [rows[f"ventricles_{mm}mm"]["dice"] for mm in (1, 2, 3)] == pytest.approx([0, 2 / 3, 0.5])
    assert [rows[f"cortex_{mm}mm"]["volume_ml"] for mm in (1, 2, 3)] == pytest.approx([0, 0.1, 0.1])


def test_contrast_ratio_leaves_out_fluid_and_ignored_voxels(layers):
    flair, reference = np.full(layers.shape, 100.0), np.zeros(layers.shape, int)
    flair[0], flair[3], flair[5], reference[3], reference[5] = 5, 160, 900, 1, 2
    assert contrast_ratio(flair, reference, layers.data) == pytest.approx(0.6)


def test_the_permutation_test_matches_enumeration():
    differences = np.random.default_rng(0).normal(0.5, 1, 8)
    null = np.abs(np.array(list(product((-1, 1), repeat=8))) @ differences)
    result = paired_test([*differences, np.nan], np.zeros(9))
    assert result["scans"] == 8
    assert result["p"] == pytest.approx(np.mean(null >= abs(differences.sum()) - 1e-9))


def test_a_spike_is_one_point_of_k_space():
    image = np.random.default_rng(0).random((8, 10, 12))
    added = np.abs(np.fft.fftn(add_spikes(image, np.random.default_rng(1), 1, 2.0) - image))
    assert np.count_nonzero(added > 1) == 2  # the real part mirrors it
    assert added.sum() == pytest.approx(2 * image.sum(), rel=1e-3)

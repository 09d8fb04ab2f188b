from dataclasses import replace

import numpy as np
import pytest

from smallvessel.algorithms.cnn.regions import Region
from smallvessel.algorithms.simulation.head import head_from_labels
from smallvessel.algorithms.simulation.infarcts import Injury, with_injury
from smallvessel.algorithms.simulation.patches import infarct_patch
from smallvessel.algorithms.simulation.phantom import DRAWN, REGION_BITS, WHITE_LEVEL, simulate_phantom
from smallvessel.algorithms.simulation.scans import scan_phantom


@pytest.fixture(scope="module")
def phantom(toy_label_map):
    return simulate_phantom(head_from_labels(toy_label_map), np.random.default_rng(1))


def injuries(phantom, kind, radius_mm):
    return [with_injury(phantom, np.random.default_rng(seed), kind, radius_mm) for seed in range(6)]


@pytest.mark.parametrize("kind", Injury)
def test_an_injury_is_bright_lies_on_one_side_and_spares_ventricles_and_skull(phantom, kind):
    spared = np.isin(phantom.labels & REGION_BITS, (Region.OUTSIDE, Region.LATERAL_VENTRICLE))
    for injured in injuries(phantom, kind, 14):
        drawn = injured.labels & DRAWN > 0
        assert np.percentile(injured.signal[drawn], 90) > 1.2 * WHITE_LEVEL
        assert np.array_equal(injured.signal[spared], phantom.signal[spared])
        left = drawn[: len(drawn) // 2].sum() / drawn.sum()
        assert not 0.25 < left < 0.75
    assert not (phantom.labels & DRAWN).any()


def test_an_old_infarct_has_a_cavity_where_there_was_tissue(phantom):
    tissue = phantom.labels & REGION_BITS >= Region.CORTEX
    for injured in injuries(phantom, Injury.OLD, 18):
        assert np.percentile(injured.signal[(injured.labels & DRAWN > 0) & tissue], 5) < 0.7 * WHITE_LEVEL


def test_the_infarct_network_is_taught_the_injury_and_not_the_wmh(phantom):
    def taught(phantom):
        patches = (infarct_patch(phantom, np.random.default_rng(seed), 48) for seed in range(4))
        return sum(patch.target[..., Region.LESION].sum() for patch in patches)

    assert len(phantom.lesion_points)
    assert taught(phantom) == 0 < taught(injuries(phantom, Injury.RECENT, 14)[0])


def test_a_whole_scan_holds_the_injurys_volume(phantom):
    injured = injuries(phantom, Injury.TUMOUR, 16)[0]
    scan = scan_phantom(replace(injured, flow=0 * injured.flow), np.random.default_rng(0), 4.0)
    assert 4 * scan.drawn.sum() == pytest.approx(len(injured.lesion_points), rel=0.1)
    assert not (scan.wmh & scan.drawn).any()

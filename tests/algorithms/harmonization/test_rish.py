import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from smallvessel.algorithms.diffusion.gradients import Gradients
from smallvessel.algorithms.diffusion.harmonics import hemisphere
from smallvessel.algorithms.errors import InputError
from smallvessel.algorithms.harmonization.rish import (
    choose_shell,
    map_to_common_b,
    rish_features,
    scale_signal,
    shared_shells,
)
from smallvessel.algorithms.image.volume import Volume

EVERYWHERE = np.ones((2, 2, 2), bool)


def table(*shells):
    bvals = np.concatenate([[0.0, 0.0], *(np.full(count, float(b)) for b, count in shells)])
    return Gradients(bvals, np.vstack([np.zeros((2, 3)), *(hemisphere(count) for _, count in shells)]))


def volume(signal):
    return Volume(np.tile(signal, (2, 2, 2, 1)).astype(np.float32), np.eye(4))


def fibre(gradients, axis=(0, 0, 1), b0=700):
    return volume(b0 * np.exp(-gradients.bvals * (3e-4 + 1.2e-3 * (gradients.directions @ axis) ** 2)))


@pytest.mark.parametrize(
    ("shells", "b", "order", "dropped"),
    [
        ([(1000, 30)], 1000, 4, ()),
        ([(1505, 12)], 1505, 2, ()),
        ([(500, 14)], 500, 2, ()),
        ([(300, 6), (700, 30), (1200, 32), (2500, 60)], 1200, 4, (300, 700, 2500)),
        ([(1000, 3), (1400, 40)], 1400, 4, (1000,)),
    ],
)
def test_the_usable_shell_nearest_1000_is_chosen(shells, b, order, dropped):
    shell = choose_shell(table(*shells))
    assert (shell.b, shell.order, shell.dropped) == (b, order, dropped)


def test_repeated_or_bunched_directions_do_not_raise_the_order():
    assert choose_shell(table((1000, 12), (1000, 12), (1000, 12))).order == 2
    bunched = np.vstack([np.zeros(3), hemisphere(56)[28:]])
    assert choose_shell(Gradients(np.array([0.0] + [1000.0] * 28), bunched)).order == 2


@pytest.mark.parametrize(
    ("shells", "cause"),
    [([(300, 20), (2000, 60)], "only b = 300, 2000"), ([(1000, 5), (3000, 60)], "too few")],
)
def test_unusable_protocols_are_refused(shells, cause):
    with pytest.raises(InputError, match=cause):
        choose_shell(table(*shells))


@pytest.mark.parametrize("b", [600, 1000, 1400])
def test_a_gaussian_signal_is_mapped_to_what_b_1000_gives(b):
    gradients = table((b, 20), (3000, 9))
    mapped, kept = map_to_common_b(fibre(gradients), gradients)
    np.testing.assert_array_equal(kept.bvals, table((1000, 20)).bvals)
    np.testing.assert_allclose(mapped.data, fibre(kept).data, rtol=1e-5)


def test_features_are_the_energies_of_a_known_polynomial():
    gradients = table((1000, 30))
    z = gradients.directions[:, 2]
    signal = 0.5 + 0.2 * (3 * z**2 - 1) / 2 + 0.05 * (35 * z**4 - 30 * z**2 + 3) / 8
    features = rish_features(volume(90 * np.where(gradients.is_b0, 1, signal)), gradients, EVERYWHERE, 4)
    np.testing.assert_allclose(
        features.data[0, 0, 0], 4 * np.pi * np.array([0.25, 0.04 / 5, 0.0025 / 9]), 1e-4
    )


@pytest.mark.parametrize("seed", range(5))
def test_features_ignore_rotation_and_gain(seed):
    gradients, axis = table((1000, 60)), Rotation.random(random_state=seed).apply([0, 0, 1])
    turned = rish_features(fibre(gradients, axis, b0=3), gradients, EVERYWHERE, 4)
    np.testing.assert_allclose(
        turned.data, rish_features(fibre(gradients), gradients, EVERYWHERE, 4).data, 0.02
    )


def test_scales_multiply_their_own_orders_and_leave_the_rest():
    gradients, mask = table((1000, 45)), EVERYWHERE.copy()
    mask[1] = False
    dwi = fibre(gradients)
    scaled = scale_signal(dwi, gradients, mask, np.tile([1.1, 0.7], (4, 1)), 4)
    before, after = (rish_features(scan, gradients, mask, 4).data[0, 0, 0] for scan in (dwi, scaled))
    np.testing.assert_allclose(after / before, [1.21, 0.49, 1], 1e-4)
    np.testing.assert_array_equal(scaled.data[1], dwi.data[1])
    np.testing.assert_array_equal(scaled.data[..., :2], dwi.data[..., :2])


def test_a_scale_of_one_keeps_even_noise_and_empty_voxels():
    gradients = table((1200, 30))
    data = np.random.default_rng(0).uniform(-5, 100, (2, 2, 2, 32)).astype(np.float32)
    data[0, 0, 0], data[1, 1, 1, :2] = 0, 0
    mapped, kept = map_to_common_b(Volume(data, np.eye(4)), gradients)
    assert np.isfinite(mapped.data).all()
    assert data.min() < 0, "the input was written to"
    np.testing.assert_array_equal(
        scale_signal(mapped, kept, EVERYWHERE, np.ones((8, 3)), 4).data, mapped.data
    )


def test_a_mask_of_integers_is_read_as_one_of_booleans():
    gradients, scales = table((1000, 30)), np.full((8, 3), 1.1)
    dwi, masks = fibre(gradients), (EVERYWHERE, EVERYWHERE.astype(np.uint8))
    np.testing.assert_array_equal(*(rish_features(dwi, gradients, mask, 4).data for mask in masks))
    np.testing.assert_array_equal(*(scale_signal(dwi, gradients, mask, scales, 4).data for mask in masks))


def test_the_shared_shells_are_those_that_every_scan_can_be_mapped_to():
    def protocol(*b_values):
        directions = np.vstack([hemisphere(12)] * len(b_values))
        return choose_shell(Gradients(np.repeat(np.array(b_values, float), 12), directions))

    reference = [protocol(300, 1000, 2000, 3000), protocol(300, 1000, 2010, 3000), protocol(1000, 2000, 3000)]
    assert shared_shells(reference, [protocol(1200, 2200, 2800)]) == [2000, 3000]
    assert shared_shells(reference, [protocol(1000, 2500), protocol(1000, 2000)]) == []
    assert shared_shells([protocol(1000, 1800, 2000)], [protocol(1000, 1900)]) == [1800]

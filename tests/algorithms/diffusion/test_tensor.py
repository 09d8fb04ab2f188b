import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.reconst.dti import TensorModel
from scipy.spatial.transform import Rotation

from smallvessel.algorithms.diffusion.gradients import concatenate
from smallvessel.algorithms.diffusion.tensor import fit_tensor, tensor_volumes
from smallvessel.algorithms.image.volume import Volume
from smallvessel.bids_examples.diffusion import Protocol

GRADIENTS = Protocol(directions=64, b0s=4).gradients()
AXES = Rotation.random(400, random_state=0).apply([0, 0, 1])
TRUE_FA = 1.4 / np.sqrt(1.7**2 + 2 * 0.3**2)


def fit(signal, gradients=GRADIENTS, **options):
    mask = np.ones((len(signal), 1, 1), bool)
    return fit_tensor(Volume(signal[:, None, None], np.eye(4)), gradients, mask, **options)


def noisy(signal):
    return signal + np.random.default_rng(0).normal(0, 0.02, signal.shape)


@pytest.mark.parametrize("directions", [6, 64])
def test_noise_free_tensors_are_exact(fibre_signal, directions):
    gradients = Protocol(directions=directions, b0s=1).gradients()
    maps = fit(500 * fibre_signal(AXES, gradients), gradients)
    for found, truth in ((maps.fa, TRUE_FA), (maps.md, 2.3e-3 / 3), (maps.ad, 1.7e-3), (maps.rd, 0.3e-3)):
        np.testing.assert_allclose(found.data, truth, rtol=1e-3)
    assert np.abs((maps.direction.data[:, 0, 0] * AXES).sum(axis=1)).min() > 0.9999


def test_clean_data_agree_with_dipy_and_keep_their_measurements(fibre_signal):
    signal = noisy(fibre_signal(AXES, GRADIENTS))
    theirs = TensorModel(gradient_table(GRADIENTS.bvals, bvecs=GRADIENTS.directions)).fit(signal)
    maps = fit(signal)
    assert np.median(np.abs(maps.fa.data.ravel() - theirs.fa)) < 0.002
    assert maps.outlier_share < 0.005


def test_dropouts_are_rejected(fibre_signal):
    signal = fibre_signal(AXES, GRADIENTS)
    signal[:, [3, 9, 17, 30, 41, 55]] *= 0.2
    robust, plain = (np.abs(fit(noisy(signal), robust=r).fa.data - TRUE_FA).mean() for r in (True, False))
    assert robust < 0.012 < plain / 2


@pytest.mark.parametrize("seed", range(3))
def test_any_values_give_finite_maps_whatever_the_threads(seed):
    rng = np.random.default_rng(seed)
    signal = rng.choice([0, -5, np.nan, np.inf, 1e-30, 1, 300, 1e20], (300, len(GRADIENTS)))
    signal[0] = 0
    maps = fit(signal)
    assert np.isfinite(maps.md.data).all()
    assert ((maps.fa.data >= 0) & (maps.fa.data <= 1)).all()
    np.testing.assert_array_equal(maps.fa.data, fit(signal, threads=2).fa.data)


@pytest.mark.parametrize(
    ("shells", "used"),
    [
        ({700: 6, 1500: 6, 2500: 30}, {700, 1500}),
        ({2000: 12, 3000: 30}, {2000}),
        ({300: 3, 2000: 12}, {300, 2000}),
    ],
)
def test_high_shells_serve_only_where_needed(shells, used):
    gradients = concatenate([Protocol(b=b, directions=count).gradients() for b, count in shells.items()])
    assert set(gradients.bvals[tensor_volumes(gradients)]) == {0, *used}


def test_a_mask_of_zeros_and_ones_selects_voxels(fibre_signal):
    dwi = Volume(fibre_signal(AXES[:8], GRADIENTS).reshape(2, 2, 2, -1), np.eye(4))
    mask = np.uint8([0, 1, 1, 0, 1, 1, 1, 0]).reshape(2, 2, 2)
    np.testing.assert_allclose(fit_tensor(dwi, GRADIENTS, mask).fa.data, TRUE_FA * mask, rtol=1e-3)

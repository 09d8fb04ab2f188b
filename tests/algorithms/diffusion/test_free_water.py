import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.reconst.fwdti import FreeWaterTensorModel
from scipy.spatial.transform import Rotation

from smallvessel.algorithms.diffusion.free_water import fit_free_water
from smallvessel.algorithms.image.volume import Volume
from smallvessel.bids_examples.diffusion import Protocol

SHAPE = (8, 8, 8)
EVERYWHERE = np.ones(SHAPE, bool)
AXES = Rotation.random(512, random_state=0).apply([0, 0, 1])
FRACTION = np.random.default_rng(0).uniform(0, 0.7, 512)


def shells(*b_values, directions=30):
    more = tuple((b, directions) for b in b_values[1:])
    return Protocol(b=b_values[0], directions=directions, b0s=6, more_shells=more).gradients()


def as_scan(signal, snr=np.inf):
    noise = np.random.default_rng(1).normal(0, 1 / snr, (2, *signal.shape))
    return Volume(900 * np.hypot(signal + noise[0], noise[1]).reshape(*SHAPE, -1), np.eye(4))


def with_water(tissue, gradients):
    return tissue + FRACTION[:, None] * (np.exp(-3e-3 * gradients.bvals) - tissue)


def test_two_shells_give_the_fraction_and_the_tissue_s_tensor(fibre_signal):
    gradients = shells(500, 1500)
    fit = fit_free_water(as_scan(with_water(fibre_signal(AXES, gradients), gradients)), gradients, EVERYWHERE)
    assert fit.method == "multi-shell"
    np.testing.assert_allclose(fit.fraction.data.ravel(), FRACTION, atol=0.003)
    np.testing.assert_allclose(fit.tissue_md.data, 2.3e-3 / 3, rtol=0.01)
    np.testing.assert_allclose(fit.tissue_fa.data, 0.799, atol=0.005)


def test_under_noise_the_fraction_is_nearer_the_truth_than_dipy_s(fibre_signal):
    gradients = shells(500, 1500)
    scan = as_scan(with_water(fibre_signal(AXES, gradients), gradients), snr=30)
    ours = np.abs(fit_free_water(scan, gradients, EVERYWHERE).fraction.data.ravel() - FRACTION)
    peer = FreeWaterTensorModel(gradient_table(gradients.bvals, bvecs=gradients.directions))
    theirs = np.abs(peer.fit(scan.data[0]).f.ravel() - FRACTION[:64])
    assert ours.mean() < 0.03
    assert ours[:64].mean() <= theirs.mean()


def test_a_lesion_s_faster_tissue_is_not_taken_for_water(fibre_signal):
    gradients = shells(500, 1500)
    tissue = fibre_signal(AXES, gradients, 1.3e-3, 0.3e-3)
    tissue[:256] = fibre_signal(AXES[:256], gradients, 1.5e-3, 0.75e-3)
    fit = fit_free_water(as_scan(with_water(tissue, gradients), snr=40), gradients, EVERYWHERE)
    errors = fit.fraction.data - FRACTION.reshape(SHAPE)
    assert [errors[:4].mean(), errors[4:].mean()] == pytest.approx([0, 0], abs=0.025)
    assert [fit.tissue_md.data[:4].mean(), fit.tissue_md.data[4:].mean()] == pytest.approx(
        [1e-3, 0.633e-3], rel=0.07
    )


def test_one_shell_gives_the_fraction_that_md_implies():
    gradients, md = shells(1000), np.resize([0.5e-3, 0.7e-3, 0.8e-3, 1.2e-3, 1.5e-3, 3.2e-3], 512)
    fit = fit_free_water(as_scan(np.exp(-md[:, None] * gradients.bvals)), gradients, EVERYWHERE)
    implied = (np.exp(-0.6) - np.exp(-1000 * md)) / (np.exp(-0.6) - np.exp(-3))
    assert (fit.method, fit.tissue_fa, fit.tissue_md) == ("single-shell", None, None)
    np.testing.assert_allclose(fit.fraction.data.ravel(), implied.clip(0, 1), atol=0.002)


@pytest.mark.parametrize(
    ("b_values", "method", "used"),
    [
        ((1000, 2000), "multi-shell", (1000, 2000)),
        ((300, 1000, 3000), "multi-shell", (300, 1000)),
        ((1000, 1200), "single-shell", (1000, 1200)),
        ((1000, 3000), "single-shell", (1000,)),
        ((2000, 3000), "single-shell", (2000,)),
        ((100, 1000), "single-shell", (100, 1000)),
    ],
)
def test_shells_too_close_or_too_high_fall_back(fibre_signal, b_values, method, used):
    gradients = shells(*b_values, directions=12)
    fit = fit_free_water(as_scan(fibre_signal(AXES, gradients)), gradients, EVERYWHERE)
    assert (fit.method, fit.b_values) == (method, used)


@pytest.mark.parametrize("b_values", [(1000,), (500, 1500)])
def test_fluid_is_water_and_broken_voxels_stay_in_range(fibre_signal, b_values):
    gradients = shells(*b_values)
    signal = fibre_signal(AXES, gradients)
    signal[:128] = np.exp(-3e-3 * gradients.bvals)
    scan = as_scan(signal, snr=60)
    scan.data[7, 7, :3] = np.array([0, np.nan, -5])[:, None]
    scan.data[7, 7, 3, 1:-1], scan.data[7, 7, 4, 0] = 1e6, np.inf
    fit = fit_free_water(scan, gradients, EVERYWHERE)
    assert np.median(fit.fraction.data[:2]) > 0.95
    assert np.median(fit.fraction.data[3:]) < 0.25
    assert ((fit.fraction.data >= 0) & (fit.fraction.data <= 1)).all()
    assert fit.tissue_md is None or np.isfinite(fit.tissue_md.data).all()

import subprocess

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from smallvessel.algorithms.diffusion import harmonics
from smallvessel.algorithms.diffusion.deconvolution import deconvolve
from smallvessel.algorithms.diffusion.fod_peaks import main_peaks
from smallvessel.algorithms.diffusion.gradients import Gradients
from smallvessel.algorithms.diffusion.response import coil_gain, estimate_response
from smallvessel.algorithms.image.volume import Volume
from smallvessel.interfaces.io.images import load_volume, save_volume

TURNS = Rotation.random(216, random_state=0)
FIRST, SECOND = TURNS.apply([0, 0, 1]), TURNS.apply([1, 0, 0])


@pytest.fixture
def crossings(fibre_signal):
    def make(count, lmax):
        shell = Gradients(np.full(count, 2000.0), harmonics.hemisphere(count))
        first, second = (100 * fibre_signal(axes, shell) for axes in (FIRST, SECOND))
        signal = 0.65 * first + 0.35 * second + np.random.default_rng(0).normal(0, 1, first.shape)
        return signal, shell.directions, estimate_response(first, shell.directions, FIRST, lmax)

    return make


def test_both_fibres_of_a_crossing_appear(crossings):
    fod = deconvolve(*crossings(64, 8), 8)
    peaks = main_peaks(fod)
    assert (np.abs((peaks * FIRST).sum(axis=1)) / np.linalg.norm(peaks, axis=1)).min() > np.cos(np.radians(4))
    along_second = (fod * harmonics.basis(SECOND, 8)).sum(axis=1) / np.linalg.norm(peaks, axis=1)
    assert np.median(along_second) == pytest.approx(0.35 / 0.65, abs=0.08)
    assert np.median(fod[:, 0]) * np.sqrt(4 * np.pi) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(("count", "lmax"), [(20, 4), (30, 6), (64, 6), (64, 8)])
def test_coefficients_match_mrtrix(crossings, require_tool, tmp_path, count, lmax):
    signal, directions, response = crossings(count, lmax)
    save_volume(Volume(signal.reshape(6, 6, 6, -1), np.eye(4)), tmp_path / "dwi.nii")
    np.savetxt(tmp_path / "grad.b", np.c_[directions, np.full(count, 2000)])
    np.savetxt(tmp_path / "response.txt", response[None])
    arguments = f"csd dwi.nii response.txt fod.nii -grad grad.b -lmax {lmax} -quiet -nthreads 0".split()
    subprocess.run([require_tool("dwi2fod"), *arguments], cwd=tmp_path, check=True)
    theirs = load_volume(tmp_path / "fod.nii", series=True).data.reshape(216, -1)
    errors = np.linalg.norm(deconvolve(signal, directions, response, lmax) - theirs, axis=1)
    assert np.median(errors / np.linalg.norm(theirs, axis=1)) < 0.02


def test_twelve_directions_are_super_resolved(crossings):
    peaks = main_peaks(deconvolve(*crossings(12, 4), 4))
    cosines = np.abs((peaks * FIRST).sum(axis=1)) / np.linalg.norm(peaks, axis=1)
    assert np.median(cosines) > np.cos(np.radians(8))


def test_a_voxel_does_not_depend_on_its_batch_or_thread(crossings):
    signal, directions, response = crossings(30, 6)
    many = deconvolve(np.tile(signal, (11, 1)), directions, response, 6, threads=2)
    np.testing.assert_array_equal(many, deconvolve(np.tile(signal, (11, 1)), directions, response, 6))
    np.testing.assert_allclose(many[-216:], many[:216], atol=1e-4)


@pytest.mark.parametrize("lmax", [2, 4, 6, 8])
def test_newton_ends_on_the_maximum(crossings, lmax):
    fod = deconvolve(*crossings(64, lmax), lmax)
    dense = (fod @ harmonics.basis(harmonics.hemisphere(20000), lmax).T).max(axis=1)
    np.testing.assert_allclose(np.linalg.norm(main_peaks(fod), axis=1), dense, rtol=0.005)


def test_the_coil_gain_ignores_a_lesion():
    mask = np.ones((24, 24, 24), bool)
    gain = np.exp(np.linspace(-0.3, 0.3, 24))[:, None, None] * mask
    signal, affine = 80 * gain, np.diag([3.0, 3, 3, 1])
    signal[8:14, 8:14, 8:14] *= 0.5
    found = coil_gain(Volume(signal, affine), Volume(0.4 * mask, affine), mask).reshape(mask.shape)
    np.testing.assert_allclose(found[2:-2], gain[2:-2], rtol=0.02)

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from smallvessel.algorithms.diffusion.denoising import denoise, remove_gibbs
from smallvessel.algorithms.diffusion.drift import drift_of_means, estimate_drift
from smallvessel.algorithms.diffusion.gradient_check import suspected_axis_error
from smallvessel.algorithms.diffusion.gradients import Gradients, concatenate
from smallvessel.algorithms.diffusion.masking import brain_mask
from smallvessel.algorithms.diffusion.motion import correct_motion
from smallvessel.algorithms.diffusion.resampling import resample_series
from smallvessel.algorithms.diffusion.slice_outliers import find_dropouts, replace_dropouts
from smallvessel.algorithms.diffusion.susceptibility import field_from_pair, field_from_t1w, near_brain
from smallvessel.algorithms.diffusion.tensor import fit_tensor
from smallvessel.algorithms.errors import InputError
from smallvessel.algorithms.image.resample import resample, sample
from smallvessel.algorithms.image.volume import Volume, transform_points
from smallvessel.bids_examples.diffusion import Artefacts, Protocol, displacement, scan_dwi
from smallvessel.resources.template import template_array

FRONT = np.array([0.0, 1.0, 0.0])


def mask_of(series):
    return brain_mask(series.mean_b0(), series.mean_weighted())


@pytest.mark.slow
def test_motion_eddy_and_drift_are_recovered(tissue, as_series):
    scan = scan_dwi(tissue.signal, Protocol(directions=14, b0s=2), Artefacts(2.0, 0.015, -0.05), seed=3)
    series = correct_motion(as_series(scan), sloppy=True).series
    points = scan.dwi.grid.points()[mask_of(series)][::50].astype(float)
    errors = (series.transforms - scan.eddy @ scan.rigid) @ np.c_[points, np.ones(len(points))].T
    assert np.linalg.norm(errors, axis=1).mean(axis=1).max() < 0.3
    seen = np.einsum("vij,vi->vj", scan.rigid[:, :3, :3], scan.gradients.directions)
    assert np.degrees(np.linalg.norm(series.head_gradients().directions - seen, axis=1)).max() < 0.3
    np.testing.assert_allclose(estimate_drift(series).gains, scan.gains, atol=0.005)


def test_drift_needs_evidence_and_runs_are_evened_out():
    one_b0, few = (Protocol(directions=count, b0s=1).gradients() for count in (40, 12))
    level = np.where(one_b0.is_b0, 1, 0.4 + 0.02 * one_b0.directions[:, 0] ** 2)
    assert drift_of_means(level * np.linspace(1, 0.95, 41), one_b0, np.zeros(41)).percent == pytest.approx(
        -5, abs=0.1
    )
    drift = drift_of_means(
        np.tile(np.where(few.is_b0, 1, 0.4), 2) * np.repeat([1, 3], 13),
        concatenate([few, few]),
        np.repeat([0, 1], 13),
    )
    assert drift.percent is None
    np.testing.assert_allclose(drift.gains, np.repeat([1, 3], 13))


def test_dark_slices_are_found_and_restored(still_scan, as_series):
    clean = as_series(still_scan)
    data, mask = clean.dwi.data.copy(), clean.dwi.with_data(mask_of(clean))
    data[:, :, 30, 4] *= 0.3
    data[:, :, 22, 9] *= 0.75
    damaged = replace(clean, dwi=clean.dwi.with_data(data))
    dropouts = find_dropouts(damaged, mask)
    assert np.argwhere(dropouts).tolist() == [[4, 30], [9, 22]]
    restored, truth = (
        s.dwi.data[:, :, 30, 4][mask.data[:, :, 30]] for s in (replace_dropouts(damaged, dropouts), clean)
    )
    assert np.abs(restored - truth).mean() < 0.1 * truth.mean()


def test_the_mask_is_the_brain_even_where_the_slab_cuts_the_ventricles(still_scan, as_series):
    series = as_series(still_scan)
    truth = resample(Volume(*template_array("brain_mask")), series.dwi.grid, order=0).data > 0
    for top in (truth.shape[2], 33):
        box = (slice(0, truth.shape[0]), slice(0, truth.shape[1]), slice(0, top))
        found = mask_of(replace(series, dwi=series.dwi.cropped(box)))
        assert 2 * (found & truth[box]).sum() / (found.sum() + truth[box].sum()) > 0.95
        assert found[23:30, 25:45, 32].all()
    with pytest.raises(InputError, match="of brain"):
        mask_of(replace(series, dwi=series.dwi.with_data(0 * series.dwi.data)))


@pytest.fixture(scope="module")
def distorted(tissue, as_series):
    protocols = [Protocol(directions=6, b0s=1, reversed_phase=back) for back in (False, True)]
    return [as_series(scan_dwi(tissue.signal, protocol, Artefacts(0, 0, 0, 8))) for protocol in protocols]


def remaining_error(field, rigid, series):
    points = series.dwi.grid.points()[mask_of(series)]
    truth, there = displacement(points, 8)[:, None] * FRONT, transform_points(rigid, points)
    return np.linalg.norm(
        there + sample(field, there, extend=True)[:, None] * FRONT - points - truth
    ) / np.linalg.norm(truth)


@pytest.mark.slow
def test_a_reversed_pair_gives_the_field_and_one_joined_scan(distorted):
    forward, reverse = distorted
    # The head lies 3 mm higher in the second scan, whose gain is twice as high.
    reverse = replace(
        reverse, dwi=Volume(2 * reverse.dwi.data, reverse.dwi.affine + np.outer([0, 0, 3, 0], [0, 0, 0, 1]))
    )
    field, pose = field_from_pair(
        forward.mean_b0(), reverse.mean_b0(), mask_of(forward), FRONT, -FRONT, sloppy=True
    )
    assert remaining_error(field, np.eye(4), forward) < 0.3
    assert pose[2, 3] == pytest.approx(3, abs=0.2)
    differences = []
    for options in ({}, {"field": field, "poses": {1: pose}}):
        joined = resample_series([forward, reverse], 4.0, **options)
        differences.append(np.linalg.norm((joined.dwi.data[..., 0] - joined.dwi.data[..., 7])[joined.mask]))
    assert differences[1] < 0.5 * differences[0]


@pytest.mark.slow
def test_the_t1w_halves_the_displacement(distorted):
    series, anatomy = (
        distorted[0],
        near_brain(Volume(*template_array("T1w")), Volume(*template_array("brain_mask"))),
    )
    field, rigid = field_from_t1w([series.mean_b0(), series.mean_weighted()], *anatomy, FRONT, np.eye(4))
    assert remaining_error(field, rigid, series) < 0.5


@pytest.mark.parametrize(
    ("order", "signs", "rows"),
    [([0, 1, 2], [1, 1, 1], None), ([0, 1, 2], [1, -1, 1], "x, -y, z"), ([2, 0, 1], [1, 1, 1], "y, z, x")],
)
def test_wrong_axes_are_named_and_corrected(still_scan, as_series, order, signs, rows):
    axes, mask = Rotation.from_euler("x", 15, degrees=True).as_matrix(), mask_of(as_series(still_scan))
    truth = still_scan.gradients
    wrong = Gradients(truth.bvals, ((truth.directions @ axes)[:, order] * signs) @ axes.T)
    error = suspected_axis_error(fit_tensor(still_scan.dwi, wrong, mask, robust=False), mask, axes)
    assert (error and error.rows) == rows
    if error:
        np.testing.assert_allclose(wrong.directions @ error.correction.T, truth.directions, atol=1e-9)


def test_denoising_brings_the_signal_nearer_the_truth(tissue, as_series):
    box = (slice(12, 32), slice(18, 36), slice(22, 32))
    protocols = [Protocol(directions=14, b0s=1, voxel_mm=4, snr=snr) for snr in (12, 1e6)]
    noisy, clean = (
        as_series(scan_dwi(tissue.signal, protocol, Artefacts(0, 0, 0))) for protocol in protocols
    )
    noisy, truth = replace(noisy, dwi=noisy.dwi.cropped(box)), clean.dwi.data[box]
    assert np.linalg.norm(denoise(noisy).dwi.data - truth) < 0.85 * np.linalg.norm(noisy.dwi.data - truth)


def test_ringing_is_removed_within_sagittal_slices(still_scan, as_series):
    fine = np.zeros((256, 256))
    fine[68:188, 68:188] = 1
    spectrum = np.fft.fftshift(np.fft.fft2(fine))[112:144, 112:144]
    ringing = np.abs(np.fft.ifft2(np.fft.ifftshift(spectrum))) / 64
    volume = Volume(np.tile(ringing[None, :, :, None], (3, 1, 1, 2)).astype(np.float32), np.eye(4))
    cleaned = remove_gibbs(replace(as_series(still_scan), dwi=volume, slice_axis=0)).dwi.data
    assert cleaned[1, 11:22, 11:22, 0].std() < 0.5 * ringing[11:22, 11:22].std()

"""A block with a straight bundle along x: cortex and CSF at both ends, and a WMH across the middle."""

import subprocess

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from smallvessel.algorithms.diffusion.boundaries import tissue_boundaries
from smallvessel.algorithms.diffusion.fod_peaks import main_peaks
from smallvessel.algorithms.diffusion.multi_tissue import deconvolve_tissues, tissue_orientations
from smallvessel.algorithms.diffusion.settings import TrackingSettings
from smallvessel.algorithms.diffusion.tensor import fit_tensor
from smallvessel.algorithms.diffusion.tracking import track
from smallvessel.algorithms.image.volume import Grid, Volume
from smallvessel.bids_examples.diffusion import Protocol
from smallvessel.interfaces.io.images import load_volume, save_volume

GRID = Grid((33, 10, 10), np.diag([3.0, 3, 3, 1]))
DEPTH = np.abs(GRID.points()[..., 0] - 48)
FLUID, GREY, WMH = DEPTH > 34, (DEPTH > 25) & (DEPTH < 34), DEPTH < 10
EVERYWHERE, NOWHERE = np.ones(GRID.shape, bool), np.zeros(GRID.shape, bool)
ONE_SHELL = Protocol(directions=30).gradients()
THREE_SHELLS = Protocol(directions=20, b0s=5, more_shells=((2000, 25), (3000, 30))).gradients()


@pytest.fixture(scope="module")
def signals(fibre_signal):
    def of(gradients, axes=((1.0, 0, 0),)):
        return {
            "white": fibre_signal(np.array(axes), gradients),
            "wmh": 1.7 * fibre_signal(np.array(axes), gradients, 1.75e-3, 1.05e-3),
            "grey": 1.3 * np.exp(-0.9e-3 * gradients.bvals),
            "fluid": 3 * np.exp(-3e-3 * gradients.bvals),
        }

    return of


@pytest.fixture(scope="module")
def deconvolved(signals):
    def of(gradients, wmh=WMH, fluid=FLUID, **masks):
        pure = signals(gradients)
        where = [region[..., None] for region in (fluid, GREY, wmh)]
        clean = np.select(where, [pure["fluid"], pure["grey"], pure["wmh"]], pure["white"])
        noise = np.random.default_rng(0).normal(0, 1 / 40, (2, *clean.shape))
        dwi = Volume(np.hypot(clean + noise[0], noise[1]), GRID.affine)
        maps = fit_tensor(dwi, gradients, EVERYWHERE, robust=False)
        return tissue_orientations(dwi, gradients, EVERYWHERE, maps.fa, maps.direction, **masks)

    return of


@pytest.mark.parametrize("kept_out_by", ["lesions", "deep_white"])
def test_responses_are_those_of_the_pure_tissues(deconvolved, signals, kept_out_by):
    found, pure = deconvolved(THREE_SHELLS, **{kept_out_by: WMH}).responses, signals(THREE_SHELLS)
    for name, response in (("grey", found.grey), ("fluid", found.fluid)):
        expected = [pure[name][shell.indices].mean() for shell in found.shells]
        np.testing.assert_allclose(response / found.white[0, 0], expected, atol=0.05, rtol=0.02)


@pytest.mark.parametrize(("gradients", "tissues"), [(ONE_SHELL, 2), (THREE_SHELLS, 3)])
def test_streamlines_cross_the_wmh_and_end_in_the_cortex(deconvolved, gradients, tissues):
    found = deconvolved(gradients, lesions=WMH)
    assert found.responses.tissue_count == tissues
    boundaries = tissue_boundaries(found, 1.0 * GREY, NOWHERE, 1.0 * WMH)
    (batch, *_) = track(found.fod, EVERYWHERE, TrackingSettings(seed_spacing_mm=3), boundaries=boundaries)
    ends = batch.ends[..., 0] - 48
    assert np.abs(batch.points[:, 0] - 48).max() <= 34.5
    assert np.abs(ends).min() > 22
    assert (ends.prod(axis=1) < 0).sum() > 0.8 * (DEPTH < 25).sum()


def test_a_scan_without_csf_has_none_found(deconvolved):
    assert deconvolved(ONE_SHELL, wmh=NOWHERE, fluid=NOWHERE).fluid.data.max() < 0.2


def test_close_shells_give_two_tissues(deconvolved):
    assert deconvolved(Protocol(more_shells=((1150, 20),)).gradients()).responses.tissue_count == 2


def test_mixtures_come_out_as_from_mrtrix(deconvolved, signals, require_tool, tmp_path):
    responses, rng = deconvolved(THREE_SHELLS, lesions=WMH).responses, np.random.default_rng(0)
    pure = signals(THREE_SHELLS, Rotation.random(125, random_state=0).apply([0, 0, 1]))
    shares = rng.dirichlet([4, 1, 1], 125)
    signal = sum(
        share[:, None] * pure[name] for share, name in zip(shares.T, ("white", "grey", "fluid"), strict=True)
    )
    signal += rng.normal(0, 1 / 40, signal.shape)
    save_volume(Volume(signal.reshape(5, 5, 5, -1), np.eye(4)), tmp_path / "dwi.nii")
    np.savetxt(tmp_path / "grad.b", np.c_[THREE_SHELLS.directions, THREE_SHELLS.bvals])
    for name, rows in (("w", responses.white), ("g", responses.grey), ("c", responses.fluid)):
        np.savetxt(tmp_path / f"{name}.txt", rows)
    arguments = "msmt_csd dwi.nii w.txt w.nii g.txt g.nii c.txt c.nii -grad grad.b -quiet -nthreads 0"
    subprocess.run([require_tool("dwi2fod"), *arguments.split()], cwd=tmp_path, check=True)
    theirs = np.hstack([load_volume(tmp_path / f"{n}.nii", series=True).data.reshape(125, -1) for n in "wgc"])

    ours = deconvolve_tissues(signal, THREE_SHELLS, responses, 8)
    peaks = np.array([main_peaks(solution[:, :45]) for solution in (ours, theirs)])
    cosines = np.abs(peaks.prod(axis=0).sum(axis=1)) / np.linalg.norm(peaks, axis=2).prod(axis=0)
    assert np.median(cosines) > np.cos(np.radians(1))
    for reference in (np.sqrt(4 * np.pi) * theirs[:, [0, 45, 46]], shares):
        assert np.abs(np.sqrt(4 * np.pi) * ours[:, [0, 45, 46]] - reference).mean() < 0.05

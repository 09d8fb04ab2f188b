import subprocess
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest

from smallvessel.algorithms.diffusion import harmonics
from smallvessel.algorithms.diffusion.boundaries import Boundaries
from smallvessel.algorithms.diffusion.connectome import ConnectomeBuilder
from smallvessel.algorithms.diffusion.settings import TrackingSettings
from smallvessel.algorithms.diffusion.tracking import seed_batches, track
from smallvessel.algorithms.image.volume import Grid, Volume
from smallvessel.interfaces.io.images import save_volume
from smallvessel.interfaces.io.matrices import read_matrix

AFFINE = np.array([[2.0, 0, 0, -39], [0, 2, 0, -1], [0, 0, 2, 7], [0, 0, 0, 1]])
POINTS = Grid((40, 20, 4), AFFINE).points().astype(float)
RADIUS = np.hypot(POINTS[..., 0], POINTS[..., 1])
ARCH = (RADIUS > 20) & (RADIUS < 34)
MAPS = (Volume(0.5 * ARCH, AFFINE), Volume(8e-4 * ARCH, AFFINE))
SETTINGS = TrackingSettings(step_mm=0.5)


def arch_fod():
    """Fibres that circle the z axis, with a peak amplitude of 1."""
    tangents = np.stack([-POINTS[..., 1], POINTS[..., 0], 0 * RADIUS], axis=-1) / RADIUS[..., None]
    coefficients = harmonics.basis(tangents.reshape(-1, 3), 6).reshape(*ARCH.shape, -1) * 4 * np.pi / 28
    return Volume((coefficients * ARCH[..., None]).astype(np.float32), AFFINE)


def matrices(regions, count, settings=SETTINGS, threads=1):
    builder = ConnectomeBuilder(Volume(regions, AFFINE), count)
    for batch in track(arch_fod(), ARCH, settings, MAPS, threads):
        builder.add(batch)
    return builder.matrices()


def test_streamlines_follow_the_arch():
    lines = [batch[i] for batch in track(arch_fod(), ARCH, SETTINGS) for i in range(len(batch))]
    assert len(lines) > 0.9 * ARCH.sum()
    assert max(np.ptp(np.hypot(line[:, 0], line[:, 1])) for line in lines) < 1.5
    np.testing.assert_allclose(np.linalg.norm(np.diff(lines[0], axis=0), axis=1), 0.5, atol=1e-4)


def test_edges_hold_counts_and_means_and_a_lost_region_keeps_its_row():
    feet = np.where(POINTS[..., 1] < 0, np.where(POINTS[..., 0] < 0, 1, 3), 0)
    found = matrices(feet, 4)
    assert np.argwhere(found["nos"]).tolist() == [[0, 2], [2, 0]]
    assert found["nos"].shape == (4, 4)
    assert found["nos"][0, 2] > 0.75 * ARCH.sum()
    assert found["length"][0, 2] == pytest.approx(np.pi * 27 + 2, rel=0.04)
    assert (found["fa"][0, 2], found["md"][0, 2]) == pytest.approx((0.5, 8e-4), rel=1e-4)


@pytest.mark.parametrize(
    "rule", [{"cutoff": 1.1}, {"max_angle_degrees": 0.2}, {"min_length_mm": 130.0}, {"max_length_mm": 10.2}]
)
def test_each_rule_can_stop_the_arch(rule):
    lengths = [n for batch in track(arch_fod(), ARCH, replace(SETTINGS, **rule)) for n in batch.lengths_mm]
    assert len(lengths) < 0.05 * ARCH.sum()


def test_threads_change_nothing():
    regions, dense = (
        np.random.default_rng(0).integers(0, 9, ARCH.shape),
        replace(SETTINGS, seed_spacing_mm=0.9),
    )
    one, two = (matrices(regions, 8, dense, threads) for threads in (1, 2))
    assert all(np.array_equal(one[name], two[name]) for name in one)


def test_seeds_fill_the_mask():
    np.testing.assert_allclose(np.concatenate(list(seed_batches(Volume(ARCH, AFFINE), 2))), POINTS[ARCH])
    assert sum(map(len, seed_batches(Volume(ARCH, AFFINE), 1))) == 8 * ARCH.sum()


def test_ends_are_assigned_as_by_mrtrix(require_tool, tmp_path):
    rng = np.random.default_rng(0)
    regions = rng.integers(1, 7, ARCH.shape) * (rng.random(ARCH.shape) < 0.15)
    lines = [batch[i] for batch in track(arch_fod(), ARCH, SETTINGS) for i in range(len(batch))]
    # Seeds lie on a lattice, where two regions can be exactly as near.
    tilt = np.array([0.013, 0.021, 0.037], np.float32)
    nib.streamlines.save(
        nib.streamlines.Tractogram([line + tilt for line in lines], affine_to_rasmm=np.eye(4)),
        tmp_path / "t.tck",
    )
    save_volume(Volume(regions, AFFINE), tmp_path / "r.nii")
    command = [require_tool("tck2connectome"), "t.tck", "r.nii", "m.csv", "-quiet", "-nthreads", "0"]
    subprocess.run(command, cwd=tmp_path, check=True)
    builder = ConnectomeBuilder(Volume(regions, AFFINE), 6)
    for batch in track(arch_fod(), ARCH, SETTINGS, MAPS):
        builder.add(replace(batch, points=batch.points + tilt))
    theirs = read_matrix(tmp_path / "m.csv")
    assert theirs.sum() > 500
    np.testing.assert_array_equal(builder.matrices()["nos"], theirs)


def test_a_mask_of_zeros_and_ones_is_tracked_through():
    assert sum(map(len, track(arch_fod(), ARCH.astype(np.uint8), SETTINGS))) > 0.9 * ARCH.sum()


def bounded(passable=ARCH, may_end=ARCH, gain=1.0, sharp=0.5, threads=1):
    boundaries = Boundaries(passable, may_end, gain * np.ones(ARCH.shape), sharp)
    batches = track(arch_fod(), ARCH, TrackingSettings(), threads=threads, boundaries=boundaries)
    return [batch[i] for batch in batches for i in range(len(batch))]


def test_a_streamline_that_runs_into_csf_is_dropped_unless_it_may_end_there():
    feet, fluid = POINTS[..., 1] < 4, np.abs(POINTS[..., 0]) < 3
    assert len(bounded(may_end=feet)) > 0.75 * 2 * ARCH.sum()
    assert not bounded(passable=~fluid, may_end=feet)
    halves = bounded(passable=~fluid)
    assert len(halves) > 0.75 * 2 * ARCH.sum()
    assert np.abs(np.concatenate(halves)[:, 0]).min() >= 2


def test_only_weak_peaks_scatter_and_alike_on_any_number_of_threads():
    def drift(lines):
        return np.median([np.ptp(np.hypot(line[:, 0], line[:, 1])) for line in lines])

    assert drift(bounded()) < 0.3  # plain steps of 1 mm would drift outwards by 1.6 mm
    weak = bounded(gain=0.25)
    assert drift(weak) > 1.5
    np.testing.assert_array_equal(np.concatenate(weak), np.concatenate(bounded(gain=0.25, threads=2)))


def test_an_edge_s_share_of_wmh_is_that_of_its_length():
    feet = np.where(POINTS[..., 1] < 0, np.where(POINTS[..., 0] < 0, 1, 2), 0)
    builder = ConnectomeBuilder(Volume(feet, AFFINE), 2)
    top_third = Volume(1.0 * (POINTS[..., 1] > RADIUS * np.sin(np.pi / 3)), AFFINE)
    for batch in track(arch_fod(), ARCH, SETTINGS, (*MAPS, top_third)):
        builder.add(batch)
    np.testing.assert_allclose(builder.matrices()["wmh"], [[0, 1 / 3], [1 / 3, 0]], atol=0.025)
    assert "wmh" not in matrices(feet, 2)

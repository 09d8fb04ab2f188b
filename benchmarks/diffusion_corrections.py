"""Accuracy and speed of the corrections and of the tensor fit.

SMALLVESSEL_DATA=... OMP_NUM_THREADS=1 python benchmarks/diffusion_corrections.py \
    motion motion-speed distortion dropout tensor-speed
"""

import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
from diffusion_data import mrtrix, real_series, run_chosen, sagittal_at_2mm, timed
from dipy.align import motion_correction
from dipy.core.gradients import gradient_table
from dipy.reconst.dti import TensorModel
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from smallvessel.algorithms.diffusion.drift import estimate_drift
from smallvessel.algorithms.diffusion.gradients import Gradients
from smallvessel.algorithms.diffusion.masking import brain_mask
from smallvessel.algorithms.diffusion.motion import correct_motion
from smallvessel.algorithms.diffusion.series import PhaseEncoding, Series
from smallvessel.algorithms.diffusion.susceptibility import (
    corrected,
    field_from_pair,
    field_from_t1w,
    near_brain,
)
from smallvessel.algorithms.diffusion.tensor import fit_tensor
from smallvessel.algorithms.image.resample import sample
from smallvessel.algorithms.image.volume import Volume, transform_points
from smallvessel.bids_examples.diffusion import Artefacts, Protocol, SimulatedScan, displacement, scan_dwi
from smallvessel.bids_examples.diffusion_tissue import make_tissue
from smallvessel.interfaces.io.gradients import save_dwi
from smallvessel.interfaces.io.images import load_volume, save_volume
from smallvessel.resources.template import template_array

FRONTWARDS = np.array([0.0, 1.0, 0.0])


def real_head() -> Callable[[float, NDArray], Volume]:
    """The signal that a real scan's tensors give for any gradient."""
    scan = sagittal_at_2mm()
    maps = fit_tensor(scan.dwi, scan.gradients, scan.mask)
    b0 = scan.dwi.data[..., 0] * scan.mask / np.median(scan.dwi.data[maps.fa.data > 0.4, 0])

    def signal(b: float, direction: NDArray) -> Volume:
        cosines = maps.direction.data @ direction.astype(np.float32)
        return maps.fa.with_data(
            b0 * np.exp(-b * (maps.rd.data + (maps.ad.data - maps.rd.data) * cosines**2))
        )

    return signal


def as_series(scan: SimulatedScan) -> Series:
    return Series(
        scan.dwi, scan.gradients, np.zeros(len(scan.gradients), int), 2, PhaseEncoding(FRONTWARDS, True)
    )


def motion() -> None:
    print("Errors: mean over the volumes (worst volume)")
    heads = {"template head": make_tissue().signal, "real tensors": real_head()}
    for name, protocol in (
        ("template head", Protocol(directions=30, b0s=1, voxel_mm=2.5, snr=25)),
        ("real tensors", Protocol(directions=30, b0s=4, voxel_mm=2.5, snr=25)),
        ("real tensors", Protocol(b=2000, directions=12, b0s=2, voxel_mm=3, snr=30)),
    ):
        scan = scan_dwi(heads[name], protocol, Artefacts(motion=1.5, eddy=0.015, drift=-0.05), seed=1)
        series = correct_motion(as_series(scan)).series
        assert series.transforms is not None and series.rotations is not None
        points = scan.dwi.grid.points()[brain_mask(series.volume(0), series.volume(1))][::20].astype(float)
        centre = points.mean(axis=0)
        shifts = np.linalg.norm((series.transforms - scan.eddy @ scan.rigid) @ [*centre, 1], axis=1)
        turns = Rotation.from_matrix(series.rotations) * Rotation.from_matrix(scan.rigid[:, :3, :3]).inv()
        strains = series.transforms[:, :3, :3] @ series.rotations.transpose(0, 2, 1) - scan.eddy[:, :3, :3]
        eddy = np.linalg.norm(strains @ (points - centre).T, axis=1).max(axis=1)
        drift = 100 * np.abs(estimate_drift(series).gains - scan.gains)
        print(f"{name}, {protocol.directions} directions at b {protocol.b:g}, {protocol.b0s} b0")
        errors = {
            "shift mm": shifts,
            "rotation °": np.degrees(turns.magnitude()),
            "eddy mm at the worst point": eddy,
        }
        for label, error in (errors | {"drift %": drift}).items():
            print(f"  {label}: {error[1:].mean():.2f} ({error.max():.2f})")


def motion_speed() -> None:
    """DIPY registers three of the volumes; its time for each does not depend on their number."""
    scan, raw = sagittal_at_2mm(), real_series("sub-sagittal_ses-ap")
    series = Series(scan.dwi, scan.gradients, raw.runs, raw.slice_axis, raw.phase)
    _, ours = timed(lambda: correct_motion(series).series.mean(np.arange(len(raw.runs))))
    table = gradient_table(scan.gradients.bvals[:4], bvecs=scan.gradients.directions[:4])
    _, theirs = timed(lambda: motion_correction(scan.dwi.data[..., :4], table, affine=scan.dwi.affine))
    ours, theirs = ours / (len(raw.runs) - 1), theirs / 3
    print(
        f"motion and eddy, with resampling: {ours:.2f} s a volume, DIPY {theirs:.1f} s, {theirs / ours:.0f}×"
    )


def distortion() -> None:
    signal, artefacts = make_tissue().signal, Artefacts(motion=0, eddy=0, drift=0, distortion_mm=8)
    forward, reverse = (
        as_series(
            scan_dwi(
                signal, Protocol(directions=6, b0s=1, voxel_mm=2.5, reversed_phase=back), artefacts, back
            )
        )
        for back in (False, True)
    )
    b0, weighted = forward.mean_b0(), forward.mean_weighted()
    mask = brain_mask(b0, weighted)
    t1w, brain = near_brain(Volume(*template_array("T1w")), Volume(*template_array("brain_mask")))
    points = brain.grid.points()[brain.data][::7]
    truth = displacement(points, artefacts.distortion_mm)
    start = np.eye(4)
    start[:3, :3], start[:3, 3] = Rotation.from_rotvec([2, -1, 1], degrees=True).as_matrix(), (2, -2, 1)
    routes = {
        "reversed pair": (
            field_from_pair(b0, reverse.mean_b0(), mask, FRONTWARDS, -FRONTWARDS)[0],
            np.eye(4),
        ),
        "T1w": field_from_t1w([b0, weighted], t1w, brain, FRONTWARDS, start),
    }
    for route, (field, rigid) in routes.items():
        there = transform_points(rigid, points)
        miss = (
            there
            + sample(field, there, extend=True)[:, None] * FRONTWARDS
            - points
            - truth[:, None] * FRONTWARDS
        )
        before, after = np.sqrt((truth**2).mean()), np.sqrt((miss**2).sum(axis=1).mean())
        print(f"{route}: RMS displacement error {before:.2f} -> {after:.2f} mm")

    ap, pa = (real_series(f"sub-uih_dir-{label}") for label in ("AP", "PA"))
    shift = pa.phase.shift_like(ap.phase)
    mask = brain_mask(ap.mean_b0(), ap.mean_weighted())
    field, rigid = field_from_pair(ap.mean_b0(), pa.mean_b0(), mask, ap.phase.direction, shift)
    for name, pair in (
        ("b0", (ap.mean_b0(), pa.mean_b0())),
        ("mean DWI", (ap.mean_weighted(), pa.mean_weighted())),
    ):
        moved = pair[0].with_data(
            sample(pair[1], transform_points(rigid, pair[0].grid.points()), 3, extend=True)
        )
        after = corrected(pair[0], field, ap.phase.direction), corrected(moved, field, shift)
        old, new = (np.sqrt(((a.data - b.data)[mask] ** 2).mean()) for a, b in (pair, after))
        print(f"uih: the RMS difference of the two {name} images falls by {1 - new / old:.0%}")


def _dipy_fa(signal: NDArray, gradients: Gradients, method: str, **options: float) -> NDArray:
    table = gradient_table(gradients.bvals, bvecs=gradients.directions)
    return TensorModel(table, fit_method=method, **options).fit(signal).fa


def dropout() -> None:
    """Six of 64 volumes lose 50 to 90% of their signal in the same three slices."""
    head, gradients, rng = real_head(), Protocol(directions=64, b0s=4).gradients(), np.random.default_rng(0)
    volumes = [head(b, g) for b, g in zip(gradients.bvals, gradients.directions, strict=True)]
    middle = volumes[0].shape[2] // 2
    clean = np.stack([volume.data[:, :, middle : middle + 15 : 5] for volume in volumes], axis=-1)
    mask, sigma = clean[..., 0] > 0.5, 1 / 25
    truth = _dipy_fa(clean[mask], gradients, "WLS")
    clean[..., rng.choice(np.flatnonzero(~gradients.is_b0), 6, replace=False)] *= rng.uniform(
        0.1, 0.5, (3, 6)
    )
    noisy = np.hypot(clean + rng.normal(0, sigma, clean.shape), rng.normal(0, sigma, clean.shape))
    fits = {
        "ours": fit_tensor(Volume(noisy, np.eye(4)), gradients, mask).fa.data[mask],
        "RESTORE": _dipy_fa(noisy[mask], gradients, "RESTORE", sigma=sigma),
        "WLS": _dipy_fa(noisy[mask], gradients, "WLS"),
    }
    print(
        "mean FA error under dropout:",
        ", ".join(f"{k} {np.abs(fa - truth).mean():.4f}" for k, fa in fits.items()),
    )


def tensor_speed() -> None:
    """RESTORE loops over voxels, so it is timed on every tenth."""
    scan = sagittal_at_2mm()
    fit_tensor(scan.dwi, scan.gradients, scan.mask & (np.arange(scan.mask.shape[2]) == 40))
    maps, ours = timed(lambda: fit_tensor(scan.dwi, scan.gradients, scan.mask))
    _, theirs = timed(lambda: _dipy_fa(scan.dwi.data[scan.mask][::10], scan.gradients, "RESTORE"))
    theirs *= 10
    print(
        f"robust tensor, {scan.mask.sum()} voxels: {ours:.1f} s, RESTORE {theirs:.0f} s, {theirs / ours:.0f}×"
    )
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        save_dwi(scan.dwi, scan.gradients, folder)
        save_volume(scan.dwi.with_data(scan.mask), folder / "mask.nii")
        mrtrix(folder, "dwi2tensor dwi.nii.gz tensor.nii -mask mask.nii -fslgrad dwi.bvec dwi.bval")
        mrtrix(folder, "tensor2metric tensor.nii -fa fa.nii")
        difference = np.abs(load_volume(folder / "fa.nii").data - maps.fa.data)[scan.mask]
    print(
        f"FA against dwi2tensor: median difference {np.median(difference):.5f}, mean {difference.mean():.4f}"
    )


if __name__ == "__main__":
    functions = (motion, motion_speed, distortion, dropout, tensor_speed)
    run_chosen({function.__name__.replace("_", "-"): function for function in functions}, sys.argv[1:])

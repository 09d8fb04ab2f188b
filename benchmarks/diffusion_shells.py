"""Free water and multi-tissue deconvolution on scans of several shells, simulated from a real head.

SMALLVESSEL_DATA=... OMP_NUM_THREADS=1 python benchmarks/diffusion_shells.py free-water multi-tissue
"""

import itertools
import sys
import tempfile
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path

import nibabel as nib
import numpy as np
from diffusion_data import mrtrix, peak_angles, real_series, run_chosen, timed
from dipy.core.gradients import gradient_table
from dipy.reconst.fwdti import FreeWaterTensorModel
from numpy.typing import NDArray

from smallvessel.algorithms.diffusion.free_water import fit_free_water
from smallvessel.algorithms.diffusion.gradients import Gradients
from smallvessel.algorithms.diffusion.multi_tissue import deconvolve_tissues
from smallvessel.algorithms.diffusion.resampling import resample_series
from smallvessel.algorithms.diffusion.tensor import TensorMaps, fit_tensor
from smallvessel.algorithms.diffusion.tissue_responses import Responses, estimate_responses
from smallvessel.algorithms.image.volume import Volume
from smallvessel.bids_examples.diffusion import Protocol
from smallvessel.interfaces.io.images import save_volume

SNR = 30


def protocol(shells: dict[int, int], b0s: int = 6) -> Gradients:
    (b, directions), *more = shells.items()
    return Protocol(b, directions, b0s, more_shells=tuple(more)).gradients()


@dataclass(frozen=True, eq=False)
class Head:
    """A real scan's tensors. MD over a floor is split evenly between the tissue and free water."""

    maps: TensorMaps
    mask: NDArray
    fraction: NDArray
    tissue_md: NDArray

    def scan(self, gradients: Gradients) -> Volume:
        fa, b = self.maps.fa.data[self.mask, None].clip(0, 0.9), gradients.bvals
        excess = fa / np.sqrt(3 - 2 * fa**2)
        cosines = self.maps.direction.data[self.mask] @ gradients.directions.T
        tissue = np.exp(-b * self.tissue_md[:, None] * (1 - excess + 3 * excess * cosines**2))
        clean = tissue + self.fraction[:, None] * (np.exp(-b * 3e-3) - tissue)
        noise = np.random.default_rng(0).standard_normal((2, *clean.shape), np.float32) / SNR
        data = np.zeros((*self.mask.shape, len(b)), np.float32)
        data[self.mask] = 1000 * np.hypot(clean + noise[0], noise[1])
        return self.maps.fa.with_data(data)


@cache
def real_head() -> Head:
    scan = resample_series([real_series("sub-siemens_ses-supine")], 3.0)
    maps = fit_tensor(scan.dwi, scan.gradients, scan.mask)
    md = maps.md.data[scan.mask].astype(float)
    tissue_md = np.clip(0.5 * (md + 0.6e-3), 0.4e-3, 1e-3)
    tissue, water = np.exp(-1000 * tissue_md), np.exp(-3)
    return Head(maps, scan.mask, np.clip((tissue - np.exp(-1000 * md)) / (tissue - water), 0, 1), tissue_md)


def free_water() -> None:
    """Once with the head's own tissue MD, and once with one that tells a voxel nothing of its neighbours."""
    own, some = real_head(), np.s_[::100]
    scattered = replace(own, tissue_md=np.random.default_rng(1).uniform(0.6e-3, 0.9e-3, len(own.fraction)))
    heads = {"the head's MD": own, "random MD": scattered}
    for (name, head), b_values in itertools.product(heads.items(), ((500, 1500), (1000, 2000))):
        gradients = protocol(dict.fromkeys(b_values, 32))
        dwi = head.scan(gradients)
        fit_free_water(dwi.with_data(dwi.data[::8]), gradients, head.mask[::8])
        ours, seconds = timed(partial(fit_free_water, dwi, gradients, head.mask))
        model = FreeWaterTensorModel(gradient_table(gradients.bvals, bvecs=gradients.directions))
        theirs, their_seconds = timed(partial(model.fit, dwi.data[head.mask][some]))
        errors = ours.fraction.data[head.mask] - head.fraction
        print(
            f"{name}, b = {b_values}: mean error {np.abs(errors).mean():.4f}, bias {errors.mean():+.4f}; "
            f"on every 100th voxel {np.abs(errors[some]).mean():.4f}, "
            f"DIPY {np.abs(theirs.f - head.fraction[some]).mean():.4f}; "
            f"{1e6 * seconds / len(errors):.0f} µs a voxel, "
            f"{their_seconds / len(theirs.f) / (seconds / len(errors)):.0f} times DIPY's speed"
        )


def multi_tissue() -> None:
    """Both deconvolve every 12th voxel, at lmax 8 and with our responses."""
    head = real_head()
    for shells in ({1000: 30, 2000: 30, 3000: 34}, {2000: 60}):
        gradients, none = protocol(shells), np.zeros_like(head.mask)
        signal = head.scan(gradients).data[head.mask]
        maps = head.maps.fa, head.maps.direction
        responses = estimate_responses(signal, gradients, head.mask, *maps, 8, none, none)
        signal, fa = signal[::12], head.maps.fa.data[head.mask][::12]
        deconvolve_tissues(signal[:100], gradients, responses, 8)
        ours, seconds = timed(partial(deconvolve_tissues, signal, gradients, responses, 8))
        theirs, their_seconds = msmt_csd(signal, gradients, responses)
        angles = peak_angles(ours[fa > 0.25, :45], theirs[fa > 0.25, :45])
        apart = np.sqrt(4 * np.pi) * np.abs(ours - theirs)[:, [0, *range(45, ours.shape[1])]].mean(axis=0)
        print(
            f"b = {list(shells)}: {1e6 * seconds / len(signal):.0f} µs a voxel, "
            f"{their_seconds / seconds:.0f} times MRtrix3's speed; "
            f"main peaks {np.median(angles):.2f}° apart (median, FA over 0.25); "
            f"tissue volumes differ by {apart.round(3)}"
        )


def msmt_csd(signal: NDArray, gradients: Gradients, responses: Responses) -> tuple[NDArray, float]:
    tissues = {"wm": responses.white, "gm": responses.grey, "csf": responses.fluid}
    tissues = {name: rows for name, rows in tissues.items() if rows is not None}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        save_volume(Volume(signal[:, None, None], np.eye(4)), folder / "dwi.nii")
        np.savetxt(folder / "grad.b", np.column_stack([gradients.directions, gradients.bvals]))
        for tissue, rows in tissues.items():
            np.savetxt(folder / f"{tissue}.txt", rows)
        files = " ".join(f"{tissue}.txt {tissue}.nii" for tissue in tissues)
        seconds = mrtrix(folder, f"dwi2fod msmt_csd dwi.nii {files} -grad grad.b")
        found = [nib.load(folder / f"{tissue}.nii").get_fdata(dtype=np.float32) for tissue in tissues]
    return np.hstack([values.reshape(len(signal), -1) for values in found]), seconds


if __name__ == "__main__":
    run_chosen({"free-water": free_water, "multi-tissue": multi_tissue}, sys.argv[1:])

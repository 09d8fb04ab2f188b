"""Deconvolution and tracking against MRtrix3, on two threads, and with more seeds.

SMALLVESSEL_DATA=... OMP_NUM_THREADS=1 python benchmarks/diffusion_tracking.py peer threads seeds

`threads` takes wall-clock times, so it needs two idle cores.
"""

import sys
import tempfile
import time
import tracemalloc
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from diffusion_data import mrtrix, peak_angles, run_chosen, sagittal_at_2mm, timed
from numpy.typing import NDArray

from smallvessel.algorithms.diffusion.connectome import ConnectomeBuilder
from smallvessel.algorithms.diffusion.deconvolution import deconvolve
from smallvessel.algorithms.diffusion.normalization import normalize
from smallvessel.algorithms.diffusion.resampling import Corrected
from smallvessel.algorithms.diffusion.response import estimate_response, single_fibre_voxels
from smallvessel.algorithms.diffusion.settings import AtlasChoice, TrackingSettings
from smallvessel.algorithms.diffusion.tensor import TensorMaps, fit_tensor
from smallvessel.algorithms.diffusion.tracking import track
from smallvessel.algorithms.image.volume import Volume
from smallvessel.interfaces.io.diffusion_template import load_parcellation, load_target
from smallvessel.interfaces.io.gradients import save_dwi
from smallvessel.interfaces.io.images import load_volume, save_volume
from smallvessel.interfaces.io.matrices import read_matrix

LMAX = 6
TCKGEN = (
    "-seed_grid_per_voxel mask.nii 1 -select 0 -step 1 -angle 45 -cutoff 0.1 -minlength 10 -maxlength 500"
)


@dataclass(frozen=True, eq=False)
class Case:
    scan: Corrected
    maps: TensorMaps
    response: NDArray
    regions: Volume

    def fod(self, threads: int = 1, voxels: slice = slice(None)) -> Volume:
        scan = self.scan
        data = np.zeros((*scan.mask.shape, 28), np.float32)
        chosen = tuple(np.argwhere(scan.mask)[voxels].T)
        signal = scan.dwi.data[chosen][:, 1:]
        data[chosen] = deconvolve(signal, scan.gradients.directions[1:], self.response, LMAX, threads)
        return scan.dwi.with_data(data)

    def matrices(self, fod: Volume, threads: int = 1, seed_spacing_mm: float = 2.0) -> dict[str, NDArray]:
        builder, settings = (
            ConnectomeBuilder(self.regions, 90),
            TrackingSettings(seed_spacing_mm=seed_spacing_mm),
        )
        for batch in track(fod, self.scan.mask, settings, (self.maps.fa, self.maps.md), threads):
            builder.add(batch)
        return builder.matrices()


@cache
def warm_case() -> Case:
    scan = sagittal_at_2mm()
    maps = fit_tensor(scan.dwi, scan.gradients, scan.mask)
    single = single_fibre_voxels(maps.fa, scan.mask)
    response = estimate_response(
        scan.dwi.data[single][:, 1:], scan.gradients.directions[1:], maps.direction.data[single], LMAX
    )
    warp = normalize(maps.fa, maps.md, scan.mask, scan.scanned, load_target(), sloppy=True).from_template
    case = Case(scan, maps, response, load_parcellation(AtlasChoice()).nodes_on(scan.dwi.grid, warp))
    case.matrices(case.fod(voxels=slice(5000)), seed_spacing_mm=4)
    return case


def peer() -> None:
    case = warm_case()
    scan = case.scan
    fod, our_csd = timed(case.fod)
    matrices, our_tracking = timed(lambda: case.matrices(fod))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        save_dwi(scan.dwi, scan.gradients, folder)
        for stem, data in (("dwi", scan.dwi.data), ("mask", scan.mask), ("regions", case.regions.data)):
            save_volume(scan.dwi.with_data(data), folder / f"{stem}.nii")
        np.savetxt(folder / "response.txt", case.response[None])
        csd = mrtrix(
            folder,
            f"dwi2fod csd dwi.nii response.txt fod.mif -lmax {LMAX} -mask mask.nii "
            "-fslgrad dwi.bvec dwi.bval",
        )
        tracking = mrtrix(folder, f"tckgen -algorithm SD_STREAM fod.mif tracks.tck {TCKGEN}")
        mrtrix(folder, "tck2connectome tracks.tck regions.nii nos.csv -assignment_radial_search 4")
        mrtrix(folder, "mrconvert fod.mif fod.nii")
        their_fod, their_counts = (
            load_volume(folder / "fod.nii", series=True),
            read_matrix(folder / "nos.csv"),
        )
    white = case.maps.fa.data > 0.25
    angle = np.median(peak_angles(fod.data[white], their_fod.data[white]))
    upper = np.triu_indices(90, 1)
    correlation = np.corrcoef(matrices["nos"][upper], their_counts[upper])[0, 1]
    print(f"CSD: {our_csd:.1f} s, dwi2fod {csd:.1f} s, {csd / our_csd:.1f}×; peaks {angle:.2f}° apart")
    print(f"with matrix: {our_tracking:.1f} s, tckgen {tracking:.1f} s, {tracking / our_tracking:.1f}×")
    print(
        f"NOS correlation {correlation:.3f}, ratio of totals {matrices['nos'].sum() / their_counts.sum():.2f}"
    )


def threads() -> None:
    case = warm_case()
    results, seconds = [], []
    for count in (1, 2):
        start = time.perf_counter()
        fod = case.fod(count)
        middle = time.perf_counter()
        results.append((fod.data, *case.matrices(fod, count).values()))
        seconds.append(np.array([middle - start, time.perf_counter() - middle]))
    same = all(np.array_equal(*pair) for pair in zip(*results, strict=True))
    csd, tracking = seconds[0] / seconds[1]
    print(f"two threads against one: CSD {csd:.2f}×, tracking {tracking:.2f}×; identical results: {same}")


def seeds() -> None:
    case = warm_case()
    fod = case.fod()
    for spacing in (2.5, 1.25):
        tracemalloc.start()
        count = case.matrices(fod, seed_spacing_mm=spacing)["nos"].sum() / 2
        peak = tracemalloc.get_traced_memory()[1] / 2**20
        print(f"seeds every {spacing} mm: {count:.0f} streamlines in edges, peak {peak:.0f} MB")
        tracemalloc.stop()


if __name__ == "__main__":
    run_chosen({"peer": peer, "threads": threads, "seeds": seeds}, sys.argv[1:])

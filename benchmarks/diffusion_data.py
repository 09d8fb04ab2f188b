"""What the diffusion benchmarks share: the real scans, and CPU clocks for us and for MRtrix3."""

import os
import resource
import subprocess
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.diffusion.fod_peaks import main_peaks
from smallvessel.algorithms.diffusion.motion import correct_motion
from smallvessel.algorithms.diffusion.resampling import Corrected, resample_series
from smallvessel.algorithms.diffusion.series import Series
from smallvessel.interfaces.io.dwi_runs import DwiRun, load_series, read_header
from smallvessel.interfaces.io.tables import read_json


def data_folder() -> Path:
    return Path(os.environ["SMALLVESSEL_DATA"])


def real_series(name: str) -> Series:
    """A scan of the dwi dataset by its entities, such as sub-sagittal_ses-ap."""
    image = next((data_folder() / "dwi").rglob(f"{name}_dwi.nii.gz"))
    stem = str(image).removesuffix(".nii.gz")
    return load_series(
        [read_header(DwiRun(str(image), f"{stem}.bval", f"{stem}.bvec", read_json(f"{stem}.json")))]
    )


@cache
def sagittal_at_2mm() -> Corrected:
    return resample_series([correct_motion(real_series("sub-sagittal_ses-ap")).series], 2.0)


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    """The result, and the CPU seconds that it took."""
    start = time.process_time()
    return work(), time.process_time() - start


def mrtrix(folder: Path, command: str) -> float:
    """Run an MRtrix3 command on one thread in `folder`, and return its CPU seconds."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run([*command.split(), "-nthreads", "0", "-quiet", "-force"], cwd=folder, check=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def peak_angles(first: NDArray, second: NDArray) -> NDArray:
    """The degrees between the main peaks of two sets of FODs."""
    peaks = main_peaks(first), main_peaks(second)
    cosines = np.abs(np.prod(peaks, axis=0).sum(axis=1)) / (
        np.linalg.norm(peaks, axis=2).prod(axis=0) + 1e-12
    )
    return np.degrees(np.arccos(cosines.clip(0, 1)))


def run_chosen(benchmarks: dict[str, Callable[[], None]], names: list[str]) -> None:
    if not names or set(names) - set(benchmarks):
        raise SystemExit(f"Name one or more of: {', '.join(benchmarks)}")
    for name in names:
        benchmarks[name]()

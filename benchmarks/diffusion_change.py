"""Diffusion markers between one head's rescans, and the recovery of rises that are put into a real scan.

smallvessel $SMALLVESSEL_DATA/dwi OUT participant --fix-bvecs --pipelines diffusion
python benchmarks/diffusion_change.py rescans OUT
python benchmarks/diffusion_change.py rises OUT
"""

import itertools
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from smallvessel.algorithms.diffusion.gradients import Gradients
from smallvessel.algorithms.diffusion.longitudinal import SharedSkeleton, measure_together
from smallvessel.algorithms.diffusion.person_template import TensorVisit
from smallvessel.algorithms.diffusion.skeleton import project, usable_tissue
from smallvessel.algorithms.diffusion.tensor import fit_tensor
from smallvessel.algorithms.image.volume import Volume
from smallvessel.interfaces.diffusion.visits import load_scan, load_tensor_visit, tensor_files
from smallvessel.interfaces.io.diffusion_template import load_skeleton, load_target
from smallvessel.interfaces.publishing.records import SessionFolder

MARKERS = ("psmd", "skeleton_fa", "skeleton_md", "skeleton_free_water")
Scan = tuple[Volume, Gradients]


def subjects(output: Path) -> list[str]:
    return sorted({path.parent.name[4:] for path in output.glob("sub-*/ses-*")})


def head(output: Path, subject: str) -> tuple[list[TensorVisit], list[Scan]]:
    labels = sorted(path.name[4:] for path in output.glob(f"sub-{subject}/ses-*"))
    files = [tensor_files(SessionFolder(output, subject, label)) for label in labels]
    return list(map(load_tensor_visit, files)), list(map(load_scan, files))


def together(visits: list[TensorVisit], scans: list[Scan]) -> SharedSkeleton:
    return measure_together(visits, scans, load_target(), load_skeleton())


def rescans(output: Path) -> None:
    print("Percent apart in", *MARKERS, "and the correlation of FA")
    heads = []
    for subject in subjects(output):
        visits, scans = head(output, subject)
        start, rows = time.process_time(), []
        shared = together(visits, scans)
        for pair in itertools.combinations(range(len(visits)), 2):
            first, second = (np.array([shared.markers(at)[name] for name in MARKERS]) for at in pair)
            rows.append([*(200 * abs(second - first) / (first + second)), shared.correlation(*pair)])
        heads.append(np.mean(rows, axis=0))
        print(subject, heads[-1].round(2), f"{(time.process_time() - start) / len(visits):.0f} s a visit")
    print("median over the heads", np.median(heads, axis=0).round(2))


def changed(
    visit: TensorVisit, scan: Scan, added: NDArray, kept: NDArray | float = 1
) -> tuple[TensorVisit, Scan]:
    """With `added` to MD, and this share of the anisotropy `kept`."""
    dwi, gradients = scan
    weighted = np.log(np.maximum(dwi.data[..., ~gradients.is_b0], 1e-3))
    mean, data = weighted.mean(axis=3, keepdims=True), dwi.data.copy()
    data[..., ~gradients.is_b0] = np.exp(mean + np.expand_dims(kept, -1) * (weighted - mean))
    data *= np.exp(-added[..., None] * gradients.bvals) * visit.scanned[..., None]
    maps = fit_tensor(dwi.with_data(data), gradients, visit.mask)
    return replace(visit, fa=maps.fa, md=maps.md), (dwi.with_data(data), gradients)


def rises(output: Path) -> None:
    shares = np.array([recovered(output, subject) for subject in subjects(output)])
    print(
        "Percent of each rise that is found, median over the heads", np.median(100 * shares, axis=0).round(1)
    )


def recovered(output: Path, subject: str) -> list[float]:
    """The truth is the rise in the second scan's own markers: its noise and its warp are held fixed."""
    (first, second, *_), (scan, rescan, *_) = head(output, subject)
    md, tissue = second.md.data, usable_tissue(second.md, second.mask)
    field = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=md.shape), 3)
    patches = (field / field.std() - 1).clip(0, 1) * tissue

    def alone(visit: TensorVisit) -> dict:
        return project(visit.fa, visit.md, visit.mask, visit.to_template, load_skeleton()).markers()

    own, shared = alone(second), together([first, second], [scan, rescan])
    shares = []
    for name, marker, added, kept in (
        ("MD 3% higher", "skeleton_md", 0.03 * md * tissue, 1),
        ("MD spread 10% wider", "psmd", 0.1 * (md - own["skeleton_md"]) * tissue, 1),
        ("patches of damage", "psmd", 0.25 * md * patches, 1 - 0.3 * patches),
    ):
        later, later_scan = changed(second, rescan, added, kept)
        truth, found = alone(later), together([first, later], [scan, later_scan])
        before, after = (one.markers(1)[marker] / one.markers(0)[marker] for one in (shared, found))
        put, seen = truth[marker] / own[marker] - 1, after / before - 1
        print(f"{subject}, {name}: {put:+.2%} put into {marker}, {seen:+.2%} found", flush=True)
        shares.append(seen / put)
    return shares


if __name__ == "__main__":
    commands = {"rescans": rescans, "rises": rises}
    if len(sys.argv) != 3 or sys.argv[1] not in commands:
        sys.exit(__doc__)
    commands[sys.argv[1]](Path(sys.argv[2]))

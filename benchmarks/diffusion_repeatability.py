"""Whole runs: agreement between a head's sessions, between stored orders, and with known truth.

smallvessel $SMALLVESSEL_DATA/dwi OUT participant --fix-bvecs
python benchmarks/diffusion_repeatability.py sessions OUT
python benchmarks/diffusion_repeatability.py strides OUT    # repeats sub-sagittal ses-ap in another order
python benchmarks/diffusion_repeatability.py simulated      # 2 mm and three shells: bundles and cost
"""

import itertools
import json
import resource
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
from diffusion_data import data_folder
from numpy.typing import NDArray

from smallvessel.bids_examples.diffusion import Protocol, scan_dwi, write_dwi
from smallvessel.bids_examples.diffusion_tissue import BUNDLES, make_tissue
from smallvessel.interfaces.io.images import load_volume
from smallvessel.interfaces.io.tables import read_table

THREE_SHELLS = Protocol(1000, 30, b0s=6, voxel_mm=2, snr=25, more_shells=((2000, 30), (3000, 34)))


def one(session: Path, pattern: str) -> Path:
    (path,) = session.glob(pattern)
    return path


def counts(session: Path) -> NDArray:
    return np.loadtxt(one(session, "dwi/*AAL90_meas-nos_relmat.dense.tsv"))


def nodes(session: Path) -> list[dict[str, str]]:
    return read_table(one(session, "dwi/*AAL90_nodes.tsv"))


def edge_dice(first: NDArray, second: NDArray, used: NDArray) -> float:
    """Of the strongest 15% of the possible edges among the nodes used."""
    upper = np.triu_indices(used.sum(), 1)
    keep = round(0.15 * len(upper[0]))
    strongest = [
        set(np.argsort(-m[np.ix_(used, used)][upper], kind="stable")[:keep]) for m in (first, second)
    ]
    return len(strongest[0] & strongest[1]) / keep


def percent_apart(values: list[float]) -> float:
    return 100 * abs(values[0] - values[1]) / np.mean(values)


def compare(pair: tuple[Path, Path]) -> list[float]:
    fa, md = (
        [load_volume(one(session, f"dwi/*{name}_desc-skeleton_dwimap.nii.gz")).data for session in pair]
        for name in ("fa", "md")
    )
    shared = (md[0] > 0) & (md[1] > 0)
    volumes = np.array([[float(row["volume_ml"]) for row in nodes(session)] for session in pair])
    covered = volumes.min(axis=0) > 0.75 * volumes.max(axis=0)
    matrices = [counts(session) for session in pair]
    return [
        edge_dice(*matrices, covered),
        edge_dice(*matrices, np.ones(90, bool)),
        percent_apart([values[shared].mean() for values in fa]),
        percent_apart([np.ptp(np.percentile(values[shared], [5, 95])) for values in md]),
    ]


def sessions(output: Path) -> None:
    """A region counts as covered by both if its two volumes differ by under a quarter."""
    print("Dice (regions that both cover), Dice (all), skeleton FA %, PSMD %")
    heads = []
    for subject in sorted(path for path in output.glob("sub-*") if path.is_dir()):
        pairs = {pair: compare(pair) for pair in itertools.combinations(sorted(subject.glob("ses-*")), 2)}
        for pair, row in pairs.items():
            print(subject.name, pair[0].name, pair[1].name, np.round(row, 3))
        heads += [np.mean(list(pairs.values()), axis=0)] if pairs else []
    print("median over the heads", np.round(np.median(heads, axis=0), 3))
    between = [
        edge_dice(counts(first), counts(second), np.ones(90, bool))
        for first, second in itertools.combinations(sorted(output.glob("sub-*/ses-*")), 2)
        if first.parent != second.parent
    ]
    print(f"Dice (all) between heads: {np.median(between):.3f} (median of {len(between)} pairs)")


def run_pipeline(root: Path) -> Path:
    """Process sub-01 of `root`/bids, and return its folder of results."""
    (root / "bids/dataset_description.json").write_text('{"Name": "Benchmark", "BIDSVersion": "1.10.0"}')
    command = [
        "smallvessel",
        root / "bids",
        root / "out",
        "participant",
        "--nprocs",
        "1",
        "-w",
        root / "work",
    ]
    subprocess.run(command, check=True)
    return root / "out/sub-01"


def strides(output: Path) -> None:
    """MRtrix3 stores the scan in another order and handedness, and rewrites its gradients and sidecar."""
    source, first = (
        data_folder() / "dwi/sub-sagittal/ses-ap/dwi/sub-sagittal_ses-ap_dwi",
        output / "sub-sagittal/ses-ap",
    )
    with tempfile.TemporaryDirectory() as name:
        stem = Path(name, "bids/sub-01/dwi/sub-01_dwi")
        stem.parent.mkdir(parents=True)
        reading = [
            f"{source}.nii.gz",
            "-fslgrad",
            f"{source}.bvec",
            f"{source}.bval",
            "-json_import",
            f"{source}.json",
        ]
        writing = ["-export_grad_fsl", f"{stem}.bvec", f"{stem}.bval", "-json_export", f"{stem}.json"]
        subprocess.run(
            ["mrconvert", "-quiet", *reading, f"{stem}.nii.gz", "-strides", "2,-3,-1,4", *writing], check=True
        )
        for path in (source, stem):
            encoding = json.loads(Path(f"{path}.json").read_text())["PhaseEncodingDirection"]
            print("stored as", *nib.aff2axcodes(nib.load(f"{path}.nii.gz").affine), "encoded along", encoding)
        pair = first, run_pipeline(Path(name))
        fa = [load_volume(one(session, "dwi/*param-fa_dwimap.nii.gz")).data for session in pair]
        psmd = [float(read_table(one(session, "*markers.tsv"))[0]["psmd"]) for session in pair]
        correlation = np.corrcoef([counts(session)[np.triu_indices(90, 1)] for session in pair])[0, 1]
    difference = np.abs(fa[0] - fa[1])[fa[0] > 0]
    print(f"FA differs by {np.median(difference):.1e} (median), {difference.max():.1e} at most")
    print(f"PSMD differs by {percent_apart(psmd):.3f}%; NOS correlates at {correlation:.4f}")


def simulated() -> None:
    with tempfile.TemporaryDirectory() as name:
        stem = Path(name, "bids/sub-01/dwi/sub-01_dwi")
        scan = scan_dwi(make_tissue().signal, THREE_SHELLS)
        # Padded with noise to the matrix of a scanner.
        data = np.random.default_rng(0).rayleigh(40, (128, 128, scan.dwi.shape[2], 100)).astype(np.float32)
        data[: scan.dwi.shape[0], : scan.dwi.shape[1]] = scan.dwi.data
        write_dwi(replace(scan, dwi=scan.dwi.with_data(data)), stem)
        print("image of", data.shape)
        del scan, data
        session = run_pipeline(Path(name))
        matrix, names = np.triu(counts(session)), [row["name"] for row in nodes(session)]
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    print(f"{usage.ru_utime + usage.ru_stime:.0f} s of CPU; peak {usage.ru_maxrss / 2**20:.2f} GB")
    for flat in np.argsort(-matrix, axis=None)[: len(BUNDLES) + 2]:
        edge = tuple(names[node] for node in np.unravel_index(flat, matrix.shape))
        print(*edge, int(matrix.flat[flat]), "known" if edge in BUNDLES or edge[::-1] in BUNDLES else "")


if __name__ == "__main__":
    commands = {"sessions": sessions, "strides": strides, "simulated": simulated}
    if len(sys.argv) < 2 or sys.argv[1] not in commands:
        sys.exit(__doc__)
    commands[sys.argv[1]](*map(Path, sys.argv[2:]))

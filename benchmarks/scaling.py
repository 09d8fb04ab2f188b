"""What a run costs beside its nodes. `help` and `cores` time the clock, and need a quiet machine.

python benchmarks/scaling.py help            --help and --version against importing NumPy
python benchmarks/scaling.py study FOLDER    start-up and dry runs, with up to 2,000 subjects
python benchmarks/scaling.py biobank FOLDER  dry runs of 5,000 and 50,000 subjects with a FLAIR each
python benchmarks/scaling.py cores FOLDER    four subjects on one core and on two, and a rerun
"""

import argparse
import json
import os
import shutil
import sys
from dataclasses import astuple
from pathlib import Path

from runs import BIN, Cost, measure

APP = BIN / "smallvessel"


def least(commands: list[list[object]], repeats: int) -> list[Cost]:
    """Taking turns, so that a passing load falls on all alike."""
    rounds = [[astuple(measure(*command)) for command in commands] for _ in range(repeats)]
    return [Cost(*map(min, zip(*costs, strict=True))) for costs in zip(*rounds, strict=True)]


def show(name: str, cost: Cost, against: Cost) -> None:
    figures = zip(astuple(cost), astuple(against), ("s", "s CPU", "MB"), strict=True)
    print(f"{name}:", ", ".join(f"{own:.2f} {unit} ({own / other:.3f}×)" for own, other, unit in figures))


def help_speed() -> None:
    commands = [[sys.executable, "-c", "import numpy"], [APP, "--help"], [APP, "--version"]]
    commands.append([BIN / "smallvessel-tools", "--help"])
    costs = least(commands, 7)
    for command, cost in zip(commands, costs, strict=True):
        show(" ".join([Path(command[0]).name, *command[1:]]), cost, costs[0])


def write_study(root: Path, subjects: int, suffixes: tuple[str, ...] = ("T1w", "FLAIR", "dwi")) -> Path:
    """Each inherits its gradients. Only the images' headers are ever read."""
    import nibabel as nib
    import numpy as np

    if root.exists():
        return root
    (root / "sourcedata").mkdir(parents=True)
    (root / "dataset_description.json").write_text(json.dumps({"Name": "x", "BIDSVersion": "1.10.0"}))
    vectors = np.random.default_rng(0).normal(size=(3, 31)) * (np.arange(31) > 0)
    np.savetxt(root / "dwi.bvec", vectors / np.maximum(np.linalg.norm(vectors, axis=0), 1e-9))
    np.savetxt(root / "dwi.bval", [[0] + [1000] * 30])
    for suffix in suffixes:
        folder, volumes = ("dwi", (31,)) if suffix == "dwi" else ("anat", ())
        source = root / "sourcedata" / f"{suffix}.nii.gz"
        nib.save(nib.Nifti1Image(np.ones((64, 64, 48, *volumes), np.uint8), np.diag([3, 3, 3, 1])), source)
        for name in (f"sub-{number:04d}" for number in range(subjects)):
            (root / name / folder).mkdir(parents=True, exist_ok=True)
            os.link(source, root / name / folder / f"{name}_{suffix}.nii.gz")
    return root


def study(folder: Path) -> None:
    dry = {
        n: [APP, write_study(folder / str(n), n), folder / "out", "participant", "--dry-run"]
        for n in (20, 200, 2000)
    }
    few, many = least([[*dry[n], "--participant-label", "0007"] for n in (20, 2000)], 2)
    show("Start-up for one subject of 2,000, against one of 20", many, few)
    few, many = least([dry[200], dry[2000]], 1)
    show("A dry run of 2,000 subjects, against 200", many, few)


def biobank(folder: Path) -> None:
    few, many = (
        measure(APP, write_study(folder / str(n), n, ("FLAIR",)), folder / "out", "participant", "--dry-run")
        for n in (5000, 50000)
    )
    show("A dry run of 50,000 subjects, against 5,000", many, few)


def cores(folder: Path) -> None:
    bids = folder / "bids"
    if not bids.exists():
        measure(BIN / "smallvessel-tools", "example", bids, "--subjects", 4, "--no-diffusion")
    options = ["participant", "--sloppy", "--session-label", 1, "--wmh-method", "gmm"]
    costs = {}
    for count in (2, 1):  # a cold start, if there is one, counts against two cores
        for name in (f"out{count}", f"out{count}_work"):
            shutil.rmtree(folder / name, ignore_errors=True)
        costs[count] = measure(APP, bids, folder / f"out{count}", *options, "--nprocs", count)
    show("One core, against two", costs[1], costs[2])
    show("A rerun, against the first run", measure(APP, bids, folder / "out2", *options), costs[2])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("check", choices=("help", "study", "biobank", "cores"))
    parser.add_argument("folder", type=Path, nargs="?")
    args = parser.parse_args()
    if args.check == "help":
        help_speed()
    elif args.folder:
        {"study": study, "biobank": biobank, "cores": cores}[args.check](args.folder)
    else:
        parser.error("give a folder to work in")

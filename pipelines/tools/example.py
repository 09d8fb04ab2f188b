"""Write a small simulated BIDS dataset with known truth.

It has two sites, patients and controls of several ages, and two people who come back a year later.
"""

import argparse
import tempfile
from pathlib import Path

from smallvessel.algorithms.errors import OutputError
from smallvessel.pipelines.options.parsing import absolute_path, bounded


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=absolute_path, metavar="DIR", help="a new or empty folder")
    parser.add_argument("--subjects", type=bounded(int, 1, 9999), default=8, metavar="N", help="default: 8")
    parser.add_argument("--no-diffusion", action="store_true", help="write only T1w and FLAIR scans")
    parser.add_argument("--random-seed", type=bounded(int, 0), default=0, metavar="N", help="default: 0")


def run(args: argparse.Namespace) -> int:
    from smallvessel.bids_examples.cohort import write_example

    folder: Path = args.folder
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise OutputError("it exists and is not an empty folder", "Give a new folder", folder)
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder, prefix=".partial-") as partial:
        write_example(Path(partial), args.subjects, not args.no_diffusion, args.random_seed)
        for path in Path(partial).iterdir():
            path.rename(folder / path.name)
    print(f"Wrote {args.subjects} simulated subjects to {folder}")
    return 0

"""The group level at scale, on made-up derivatives at 1 mm, and the agreement of rescans.

python benchmarks/group.py scale FOLDER [--people 100 1000]
python benchmarks/group.py biobank FOLDER [--people 11000 500000]     rows without a folder
python benchmarks/group.py rescans OUTPUT_DIR     after the group level has run there
"""

import argparse
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

from smallvessel.algorithms.stats.settings import GROUP_ANALYSES
from smallvessel.bids_examples.group_derivatives import Recipe, write_group_example

# Writing 1 mm images takes longer than analysing them, so later people link to the first ones' images.
DISTINCT = 20
OPTIONS = ["--model", "psmd ~ group + age + sex + site", "--permutations", "100", "--nprocs", "1"]


def multiply(source: Path, target: Path, people: int) -> None:
    """A cohort whose people share `source`'s images and matrices, and have their own ages and markers."""
    rng = np.random.default_rng(0)
    table = pd.read_csv(source / "bids/participants.tsv", sep="\t").iloc[np.arange(people) % DISTINCT]
    models, names = table["participant_id"].tolist(), [f"sub-{number:04}" for number in range(people)]
    (target / "bids").mkdir(parents=True)
    table = table.assign(participant_id=names, age=(table["age"] + rng.normal(0, 3, people)).round(1))
    table.to_csv(target / "bids/participants.tsv", sep="\t", index=False)
    for model, name in zip(models, names, strict=True):
        for path in (source / "out").glob(f"{model}/**/*.*"):
            copy = target / str(path.relative_to(source)).replace(model, name)
            copy.parent.mkdir(parents=True, exist_ok=True)
            if path.name.endswith("markers.tsv"):
                row = pd.read_csv(path, sep="\t", keep_default_na=False).assign(participant_id=name)
                row[row.select_dtypes("float").columns] *= rng.normal(1, 0.01)
                # As many columns as a real session has, since they make up the page's size.
                extra = {f"marker_{number}": rng.random() for number in range(60)}
                row.assign(**extra).to_csv(copy, sep="\t", index=False)
            else:
                os.link(path, copy)
        shutil.copy(source / f"out/{model}.html", target / f"out/{name}.html")


def scale(folder: Path, sizes: list[int]) -> None:
    source = folder / "source"
    write_group_example(source / "bids", source / "out", Recipe(DISTINCT, rescan_every=10, harmonized=False))
    for people in sizes:
        multiply(source, root := folder / str(people), people)
        command = [sys.executable, "-m", "smallvessel.pipelines.cli", root / "bids", root / "out", "group"]
        process = subprocess.Popen([*command, *OPTIONS, "--resource-monitor"])
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            sys.exit("the group level failed")
        seconds, page = usage.ru_utime + usage.ru_stime, (root / "out/group.html").stat().st_size
        print(f"{people} people: {seconds:.0f} s, {usage.ru_maxrss / 2**20:.2f} GB, page {page / 1e6:.1f} MB")
        print(next((root / "out/logs").glob("*_resources.tsv")).read_text(), flush=True)


def biobank(folder: Path, sizes: list[int]) -> None:
    """The cost of rows without a folder, over that of 12 scanned people, beside pandas copying the table."""
    skipped = ["--skip-analyses", *GROUP_ANALYSES, "--nprocs", "1"]
    for rows in (0, *sizes):
        root = folder / str(rows)
        write_group_example(root / "bids", root / "out", Recipe(12, nodes=8, voxel_mm=12, harmonized=False))
        with (table := root / "bids/participants.tsv").open("a") as people:
            people.writelines(
                f"sub-{10**6 + n}\t{40 + n % 397 / 10}\t{'FM'[n % 2]}\tcontrol\tA\n" for n in range(rows)
            )
        command = [sys.executable, "-m", "smallvessel.pipelines.cli", root / "bids", root / "out", "group"]
        _, status, usage = os.wait4(subprocess.Popen([*command, *skipped], stderr=subprocess.DEVNULL).pid, 0)
        if status:
            sys.exit("the group level failed")
        start = time.process_time()
        pd.read_csv(table, sep="\t").to_csv(root / "copy.tsv", sep="\t")
        seconds, peer = usage.ru_utime + usage.ru_stime, time.process_time() - start
        print(
            f"{rows} rows: {seconds:.1f} s, {usage.ru_maxrss / 2**20:.2f} GB; pandas {peer:.2f} s", flush=True
        )


def rescans(output_dir: Path) -> None:
    table = pd.read_csv(output_dir / "group/networks/rescan_summary.tsv", sep="\t")
    table = table[~table["harmonized"] & table["method"].isin(["none", "density"])]
    print(f"Median over {table['people'].max()} people; threshold 0 is no threshold")
    print(table.pivot(index=["atlas", "threshold"], columns="measure", values="median").round(2).to_string())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("command", choices=("scale", "biobank", "rescans"))
    parser.add_argument("folder", type=Path)
    parser.add_argument("--people", nargs="+", type=int)
    args = parser.parse_args()
    if args.command == "scale":
        scale(args.folder, args.people or [100, 1000])
    elif args.command == "biobank":
        biobank(args.folder, args.people or [11_000, 500_000])
    else:
        rescans(args.folder)

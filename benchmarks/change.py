"""How well change within a person is measured.

    smallvessel $SMALLVESSEL_DATA/heads OUT participant --pipelines wmh
    python benchmarks/change.py real OUT [--subjects raw01 raw03]    against the raters' masks
    python benchmarks/change.py simulated SCRATCH [--networks]       against known change
    python benchmarks/change.py cohort SCRATCH [--networks]          the same in many people, and a trial

SCRATCH keeps the simulated visits, so a second run only compares them. People 0 to 143 guided the method.
"""

import argparse
import os
import time
from collections.abc import Sequence
from pathlib import Path

os.environ["ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS"] = "1"

import numpy as np
import pandas as pd
from change_simulation import fluid_gained_ml
from change_study import DATA, Person, Simulated, real_head, simulated_visit
from numpy.typing import NDArray
from scipy import optimize, stats

from smallvessel.algorithms.change.comparison import Comparison, compare_visits
from smallvessel.algorithms.change.lesions import Change
from smallvessel.algorithms.change.maps import draw_change
from smallvessel.algorithms.change.visit import Visit
from smallvessel.algorithms.image.volume import Volume, transform_points
from smallvessel.algorithms.overlap import dice
from smallvessel.interfaces.change.visits import load_visit, visit_files
from smallvessel.interfaces.io.images import load_mask
from smallvessel.interfaces.publishing.records import SessionFolder

PAIRS = {
    "healthy": ("same5", "wider5", "loss5", "loss3", "thin5", "thin3", "little3", "some3", "much3"),
    "ms02": ("same5", "wider5", "thin5", "grown5", "some1"),
}
# Trials in which WMH grow by so much, with an SD of half of that, and a drug slows it by a quarter.
_TRIALS_ML, _GROWTH_SD, _SLOWING = (0.5, 1.0, 2.0), 0.5, 0.25


def real(output: Path, subjects: Sequence[str]) -> None:
    for name in subjects:
        first, second = (load_visit(visit_files(SessionFolder(output, name, label))) for label in "12")
        visits = first, second
        began = time.process_time()
        found = compare_visits(visits)
        labels = _labels(visits, found)
        seconds = time.process_time() - began
        raters = load_mask(next(DATA.glob(f"heads/derivatives/reference/sub-{name}/ses-2/anat/*.nii.gz")))
        print(
            name,
            f"Dice {dice(labels.data > Change.STABLE, raters.data):.3f} in {seconds:.0f} s",
            _brief(found),
        )
    back = compare_visits((second, first))
    print(name, "swapped", _brief(back))


def simulated(scratch: Path, heads: Sequence[str], networks: bool) -> None:
    for name in heads:
        for label in PAIRS[name]:
            before, after = (
                simulated_visit(scratch, name, at, networks) for at in (f"base{label[-1]}", label)
            )
            found = compare_visits((before.visit, after.visit))
            truth, markers = after.load_ml - before.load_ml, found.markers
            false = 100 * (markers["wmh_gained_ml"] + markers["wmh_lost_ml"]) / before.load_ml
            print(name, label, f"load {before.load_ml:.1f} ml, true change {truth:.2f} ml", _brief(found))
            apart = _volume_ml(after.visit) - _volume_ml(before.visit)
            print(f"    the masks hold {_volume_ml(before.visit):.2f} ml, and then {apart:+.2f} ml")
            if label.startswith("wider"):
                print(f"    the ventricles truly gain {fluid_gained_ml(real_head(scratch, name), 1):.2f} ml")
            if label.startswith(("same", "wider", "loss", "thin")):
                print(f"    gained plus lost: {false:.2f}% of the load")
            else:
                print(f"    error of the gain: {100 * (markers['wmh_gained_ml'] / truth - 1):.0f}%")
                print(
                    f"    new lesions found: {_new_found(before, after, found)} of {len(after.new_lesions)}"
                )


def cohort(scratch: Path, people: range, networks: bool) -> None:
    rows = []
    for person in map(Person, people):
        before, after = person.visits(scratch, networks)
        found = compare_visits((before.visit, after.visit))
        markers = {name: found.markers[f"wmh_{name}_ml"] for name in ("gained", "lost", "net")}
        rows.append(
            {"head": person.head, "how": person.growth, "slice_mm": round(after.visit.flair.spacing.max())}
            | {"load": before.load_ml, "truth": after.load_ml - before.load_ml, **markers}
            | {"masks": _volume_ml(after.visit) - _volume_ml(before.visit)}
            | {"new": len(after.new_lesions), "new_found": _new_found(before, after, found)}
            | {"brain": found.markers["brain_change_percent"]}
        )
    table = pd.DataFrame(rows, people)
    print(table.round(2).to_string())
    grown, same = table[table.truth > 0], table[table.truth == 0]
    errors = 100 * (grown[["gained", "net", "masks"]].div(grown.truth, axis=0) - 1)
    print("Median size of the error, %", errors.abs().median().round(1).to_dict())
    for by in ("head", "how", "slice_mm"):
        print(
            errors.gained.groupby(grown[by])
            .agg(n="count", error="median", size=lambda x: x.abs().median())
            .round(1)
        )
    print(grown.groupby("slice_mm")[["new", "new_found"]].sum())
    false = 100 * (same.gained + same.lost) / same.load
    print(f"Without change, gained plus lost: median {false.median():.1f}%, at most {false.max():.1f}%")
    print(f"Brain change, which is none: median size {table.brain.abs().median():.2f}%", end=", ")
    print(f"at most {table.brain.abs().max():.2f}%")
    for ml in _TRIALS_ML:
        net, masks, truth = (people_needed(table.truth, table[by], ml) for by in ("net", "masks", "truth"))
        print(
            f"People an arm at {ml} ml: {net:.0f}; {masks:.0f} with independent volumes; {truth:.0f} at best"
        )


def people_needed(truths: NDArray, measured: NDArray, growth_ml: float) -> float:
    """For 80% power at p < 0.05, with a measure that has this slope against the truth and this scatter.

    The scatter has a part that is fixed, and one that grows with the change.
    """
    truths, measured, weights = np.asarray(truths), np.asarray(measured), np.ones(len(truths))
    design = np.column_stack([np.ones(len(truths)), truths**2])
    for _ in range(10):
        slope = (weights * truths) @ measured / ((weights * truths) @ truths)
        squares = np.square(measured / slope - truths)
        parts = optimize.nnls(design * weights[:, None], squares * weights)[0]
        weights = 1 / (design @ parts + 1e-9)
    spread = (_GROWTH_SD * growth_ml) ** 2
    variance = spread + parts @ (1, growth_ml**2 + spread)
    return 2 * (stats.norm.ppf(0.975) + stats.norm.ppf(0.8)) ** 2 * variance / (_SLOWING * growth_ml) ** 2


def _labels(visits: tuple[Visit, Visit], found: Comparison) -> Volume:
    assert found.pair and found.lesions
    return draw_change(visits, found.pair, found.lesions, 1)


def _new_found(before: Simulated, after: Simulated, found: Comparison) -> int:
    labels = _labels((before.visit, after.visit), found)
    points = transform_points(labels.affine, np.argwhere(labels.data == Change.NEW).astype(float))
    return sum(bool((np.linalg.norm(points - centre, axis=1) < 3).any()) for centre, _ in after.new_lesions)


def _volume_ml(visit: Visit) -> float:
    return np.count_nonzero(visit.wmh) * visit.flair.voxel_ml


def _brief(found: Comparison) -> str:
    names = ["wmh_gained_ml", "wmh_lost_ml", "wmh_detectable_ml", "new_lesion_count", "brain_change_percent"]
    names += ["ventricle_change_ml", "scanner_scaling_percent", "visit_correlation"]
    values = (f"{name} {found.markers[name]:.3f}" for name in names if found.markers[name] is not None)
    return "\n    " + ", ".join([*values, *found.flags])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("what", choices=["real", "simulated", "cohort"])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--subjects", nargs="+", help="default: all")
    parser.add_argument("--networks", action="store_true", help="segment each simulated scan anew")
    parser.add_argument("--people", nargs=2, type=int, default=(144, 192), metavar=("FIRST", "END"))
    args = parser.parse_args()
    if args.what == "real":
        real(args.folder, args.subjects or ["raw01", "raw02", "raw03"])
    elif args.what == "cohort":
        cohort(args.folder, range(*args.people), args.networks)
    else:
        simulated(args.folder, args.subjects or list(PAIRS), args.networks)

"""How well change within a person is measured.

    smallvessel $SMALLVESSEL_DATA/heads OUT participant --pipelines wmh
    python benchmarks/change.py real OUT [--subjects raw01 raw03]    against the raters' masks
    python benchmarks/change.py simulated SCRATCH [--networks]       against known change

SCRATCH keeps the simulated visits, so a second run only compares them.
"""

import argparse
import os
import time
from collections.abc import Sequence
from pathlib import Path

os.environ["ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS"] = "1"

import numpy as np
from change_study import DATA, Simulated, simulated_visit
from numpy.typing import NDArray
from scipy import stats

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
    "healthy": ("same5", "wider5", "loss5", "little3", "some3", "much3"),
    "ms02": ("same5", "wider5", "grown5", "some1"),
}
# A trial of two years in which WMH grow by 2 ± 1 ml, and a drug slows that by a quarter.
_GROWTH_ML, _GROWTH_SD_ML, _SLOWING = 2.0, 1.0, 0.25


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
    truths, ours, independent = [], [], []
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
            if label.startswith(("same", "wider", "loss")):
                print(f"    gained plus lost: {false:.2f}% of the load")
            else:
                print(f"    error of the gain: {100 * (markers['wmh_gained_ml'] / truth - 1):.0f}%")
                print(
                    f"    new lesions found: {_new_found(before, after, found)} of {len(after.new_lesions)}"
                )
            if not label.startswith(("wider", "loss")):  # which change the lesions' volume by stretching them
                truths.append(truth)
                ours.append(markers["wmh_net_ml"])
                independent.append(apart)
    if networks:  # without them the masks are true, and so is their difference
        needed = [people_needed(np.array(truths), np.array(values)) for values in (ours, independent)]
        print("People in each arm: {:.0f}, and {:.0f} with independent volumes".format(*needed))


def people_needed(truths: NDArray, measured: NDArray) -> float:
    """For 80% power at p < 0.05, with a measure that has this slope against the truth and this scatter."""
    line = stats.linregress(truths, measured)
    error = np.sum(np.square(measured - line.intercept - line.slope * truths)) / (len(truths) - 2)
    variance = _GROWTH_SD_ML**2 + error / line.slope**2
    return 2 * (stats.norm.ppf(0.975) + stats.norm.ppf(0.8)) ** 2 * variance / (_SLOWING * _GROWTH_ML) ** 2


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
    parser.add_argument("what", choices=["real", "simulated"])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--subjects", nargs="+", help="default: all")
    parser.add_argument("--networks", action="store_true", help="segment each simulated scan anew")
    args = parser.parse_args()
    if args.what == "real":
        real(args.folder, args.subjects or ["raw01", "raw02", "raw03"])
    else:
        simulated(args.folder, args.subjects or list(PAIRS), args.networks)

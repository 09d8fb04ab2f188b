"""Visits with known change, from two of the real 1 mm heads in SMALLVESSEL_DATA."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from change_simulation import (
    GROWTHS,
    Head,
    cut,
    grow,
    paint_lesions,
    shrink_brain,
    thin_cortex,
    widen_ventricles,
)
from change_visits import kept, measure_visit, template_on
from numpy.typing import NDArray

from smallvessel.algorithms.anatomy.labels import Lobe, Tissue
from smallvessel.algorithms.change.visit import Visit
from smallvessel.algorithms.image.resample import resample
from smallvessel.algorithms.image.volume import Volume, bounding_box, transform_points
from smallvessel.bids_examples.structural import write_image
from smallvessel.interfaces.io.images import load_labels

DATA = Path(os.environ["SMALLVESSEL_DATA"])
PAINTED_ML = 12
_CONTRAST_SD = 0.015  # the cortex's contrast differs by 2% between the real visits of one protocol
_TURNED = {"degrees": 4, "offset_mm": 2.5}


@dataclass(frozen=True)
class Plan:
    slice_mm: int
    pose: dict[str, float]
    change: Callable[[Head], Head] = lambda head: head


PLANS = {
    "base5": Plan(5, {"degrees": -4}),
    "same5": Plan(5, _TURNED),
    "wider5": Plan(5, _TURNED, lambda head: widen_ventricles(head, 1)),
    "loss5": Plan(5, _TURNED | {"scale": 1.005}, lambda head: shrink_brain(head, 0.01)),
    "grown5": Plan(5, _TURNED, lambda head: grow(head, 5, 50, 0)),
    "base3": Plan(3, {"degrees": -4}),
    "little3": Plan(3, {"degrees": 4, "offset_mm": 1.5}, lambda head: grow(head, 0.5, 5, 3)),
    "some3": Plan(3, {"degrees": 1, "offset_mm": 1}, lambda head: grow(head, 2, 20, 8)),
    "much3": Plan(3, {"degrees": -1, "offset_mm": 2}, lambda head: grow(head, 10, 100, 12)),
    "base1": Plan(1, {"degrees": -2}),
    "some1": Plan(1, {"degrees": 3, "offset_mm": 0.5}, lambda head: grow(head, 3, 30, 8, clear_mm=6)),
    "thin5": Plan(5, _TURNED, lambda head: thin_cortex(head, 0.01)),
    "thin3": Plan(3, {"degrees": 4, "offset_mm": 1.5}, lambda head: thin_cortex(head, 0.01)),
    "loss3": Plan(3, {"degrees": 1, "offset_mm": 1, "scale": 0.995}, lambda head: shrink_brain(head, 0.01)),
}


@dataclass(frozen=True)
class Simulated:
    visit: Visit
    load_ml: float
    new_lesions: list[tuple[NDArray, float]]  # the centre in the scan, and mm³


@dataclass(frozen=True)
class Person:
    """One of a cohort. Every fourth has no change."""

    number: int

    @property
    def head(self) -> str:
        return ("healthy", "ms02")[self.number % 2]

    @property
    def growth(self) -> str:
        return list(GROWTHS)[self.number % len(GROWTHS)]

    def visits(self, scratch: Path, networks: bool) -> tuple[Simulated, Simulated]:
        rng, seed = np.random.default_rng([7, self.number]), 1000 + 10 * self.number
        slice_mm, load_ml = int(rng.choice((3, 4, 5))), rng.uniform(5, 30)
        ml = np.exp(rng.uniform(np.log(0.5), np.log(10))) * (self.number % 8 > 1)

        def at_first(head: Head) -> Head:
            return _with_lesions(head, load_ml, seed)

        def later(head: Head) -> Head:
            return (
                grow(at_first(head), ml, seed, min(int(2 * ml), 4), 6, self.growth) if ml else at_first(head)
            )

        def visit(at: int, change: Callable[[Head], Head]) -> Simulated:
            how = {"degrees": rng.normal(0, 3), "offset_mm": rng.uniform(0, slice_mm)}
            plan = Plan(slice_mm, how | {"contrast": rng.normal(1, _CONTRAST_SD)}, change)
            return _visit(scratch, self.head, f"person{self.number}-{at}", plan, seed + at, networks)

        return visit(1, at_first), visit(2, later)


def simulated_visit(scratch: Path, name: str, label: str, networks: bool = False) -> Simulated:
    def change(head: Head) -> Head:
        return PLANS[label].change(_with_lesions(head, PAINTED_ML, 0))

    plan = replace(PLANS[label], change=change)
    return _visit(scratch, name, label, plan, list(PLANS).index(label), networks)


def _with_lesions(head: Head, ml: float, seed: int) -> Head:
    """A head that has lesions keeps its own."""
    return head if head.lesions.any() else paint_lesions(head, ml, seed)


def _visit(scratch: Path, name: str, label: str, plan: Plan, seed: int, networks: bool) -> Simulated:
    """Without `networks`, the scan's mask and labels are the head's own, cut like the scan."""

    def make() -> Simulated:
        head = plan.change(real_head(scratch, name))
        scan, share, pose = cut(head, plan.slice_mm, seed, **plan.pose)
        labels = resample(Volume(head.labels, pose @ head.flair.affine), scan.grid, 0).data
        tissues, structures, lobes = np.ascontiguousarray(np.moveaxis(labels, -1, 0))
        visit = Visit(
            scan, share >= 0.5, tissues, structures, lobes, template_on(scan.with_data(tissues > 0)), share
        )
        new = [(transform_points(pose, centre), size) for centre, size in head.new_lesions]
        return Simulated(visit, head.load_ml, new)

    def measured() -> Visit:
        folder = scratch / f"{name}_{label}"
        write_image(simulated.visit.flair, folder / "flair.nii")
        return measure_visit(folder / "flair.nii", folder)

    simulated = kept(scratch / f"{name}_{label}.pkl", make)
    if not networks:
        return simulated
    return replace(simulated, visit=kept(scratch / f"{name}_{label}_networks.pkl", measured))


def real_head(scratch: Path, name: str) -> Head:
    return kept(scratch / f"{name}.pkl", lambda: _head(scratch, name))


def _head(scratch: Path, name: str) -> Head:
    """`ms02` has the raters' mask, and `healthy` no lesions."""
    found = measure_visit(next(DATA.glob(f"*/sub-{name}/anat/*_FLAIR.nii.gz")), scratch / name, segment=False)
    reference = next(DATA.glob(f"wmh/derivatives/reference/sub-{name}/anat/*.nii.gz"), None)
    lesions = load_labels(reference).data == 1 if reference else np.zeros(found.flair.shape, bool)
    white = ((found.tissues == Tissue.WHITE_MATTER) & (found.lobes < Lobe.INFRATENTORIAL)) | lesions
    box = bounding_box(found.tissues > 0, (5 if reference else 15) / found.flair.spacing)
    flair = found.flair.with_data(found.flair.data / np.median(found.flair.data[white & ~lesions]))
    labels = np.stack([found.tissues, found.structures, found.lobes], -1)[box].astype(np.uint8)
    return Head(flair.cropped(box), lesions[box].astype(np.float32), white[box], labels)

"""Visits with known change, from two of the real 1 mm heads in SMALLVESSEL_DATA."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from change_simulation import Head, cut, grow, paint_lesions, shrink_brain, widen_ventricles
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
}


@dataclass(frozen=True)
class Simulated:
    visit: Visit
    load_ml: float
    new_lesions: list[tuple[NDArray, float]]  # the centre in the scan, and mm³


def simulated_visit(scratch: Path, name: str, label: str, networks: bool = False) -> Simulated:
    """Without `networks`, the scan's mask and labels are the head's own, cut like the scan."""

    def make() -> Simulated:
        plan = PLANS[label]
        head = plan.change(kept(scratch / f"{name}.pkl", lambda: _head(scratch, name)))
        scan, share, pose = cut(head, plan.slice_mm, list(PLANS).index(label), **plan.pose)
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


def _head(scratch: Path, name: str) -> Head:
    """`ms02` has the raters' mask, and `healthy` gets painted lesions."""
    found = measure_visit(next(DATA.glob(f"*/sub-{name}/anat/*_FLAIR.nii.gz")), scratch / name, segment=False)
    reference = next(DATA.glob(f"wmh/derivatives/reference/sub-{name}/anat/*.nii.gz"), None)
    lesions = load_labels(reference).data == 1 if reference else np.zeros(found.flair.shape, bool)
    white = ((found.tissues == Tissue.WHITE_MATTER) & (found.lobes < Lobe.INFRATENTORIAL)) | lesions
    box = bounding_box(found.tissues > 0, (5 if reference else 15) / found.flair.spacing)
    flair = found.flair.with_data(found.flair.data / np.median(found.flair.data[white & ~lesions]))
    labels = np.stack([found.tissues, found.structures, found.lobes], -1)[box].astype(np.uint8)
    head = Head(flair.cropped(box), lesions[box].astype(np.float32), white[box], labels)
    return head if reference else paint_lesions(head, PAINTED_ML, 0)

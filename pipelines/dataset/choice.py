"""Choosing one of a session's FLAIR or T1w scans."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

from smallvessel.algorithms.errors import InputError
from smallvessel.interfaces.io.entities import entities_of
from smallvessel.pipelines.dataset.inventory import plain_name

_BRAIN_MM = (130, 160, 125)  # a small adult's width, length and height
_LIKE_COVERAGE = 0.95
_THICKEST_SLAB_MM = 95  # no whole brain is thinner, even when it is stripped


def best_scan(paths: Sequence[Path], notes: list[str]) -> Path:
    """By coverage of the brain; then no contrast agent, no late echo, the thinnest slices, the last run."""
    paths = _regridded_first(paths, notes)
    if len(paths) == 1:
        return paths[0]
    sizes, faults = {}, {}
    for path in paths:
        try:
            sizes[path] = _coverage_and_thickness(path)
        except InputError as error:
            faults[path] = error
    for path, fault in faults.items():
        # Nothing may hang on which files happen to be fetched, where the names alone say which comes first.
        if all(_by_name(path) > _by_name(other) for other in sizes):
            raise fault
        notes.append(f"{path.name} could not be compared with the others: {fault.cause}.")
    # Headers cannot show a slab that was padded, so the voxels of each one that leads are looked at.
    unseen = set() if _are_repeats(list(sizes)) else set(sizes)
    while (best := _leading(sizes)) in unseen:
        unseen.remove(best)
        coverage, thickness = sizes[best]
        sizes[best] = min(coverage, _coverage_by_voxels(best)), thickness
    if others := ", ".join(sorted(path.name for path in sizes if path != best)):
        notes.append(f"{best.name} was used, and not {others}. --bids-filter-file chooses another.")
    return best


def _leading(sizes: Mapping[Path, tuple[float, float]]) -> Path:
    most = max(coverage for coverage, _ in sizes.values())

    def rank(path: Path) -> tuple:
        (coverage, thickness), (kind, order) = sizes[path], _by_name(path)
        return coverage >= _LIKE_COVERAGE * most, kind, -thickness, order, path.name

    return max(sizes, key=rank)


def _regridded_first(paths: Sequence[Path], notes: list[str]) -> list[Path]:
    """No header can describe uneven or sheared slices, so dcm2niix writes a second, regridded file."""
    regridded = sorted(
        (path for path in paths if plain_name(path.name) != path.name), key=lambda p: len(p.name)
    )
    instead = {plain_name(path.name).partition(".")[0]: path for path in regridded}
    for stem, path in instead.items():
        notes.append(f"{path.name} stands for {stem}: dcm2niix regridded its uneven or tilted slices.")
    return [path for path in paths if instead.get(plain_name(path.name).partition(".")[0], path) == path]


def _by_name(path: Path) -> tuple[tuple[bool, bool], tuple[str, int]]:
    """Its kind, and its order among its like. A repeat mends a bad scan; no echo means all combined."""
    entities = entities_of(path.name)
    echo = int(entities["echo"]) if entities.get("echo", "").isdecimal() else -1
    return ("ce" not in entities, echo <= 1), (entities.get("run", "").zfill(9), -echo)


def _coverage_and_thickness(path: Path) -> tuple[float, float]:
    """The share of a brain that the field of view could hold, and the voxel's longest side in mm."""
    import nibabel as nib

    from smallvessel.interfaces.io.images import open_image, world_affine

    image = open_image(path)
    affine = world_affine(image)
    sides, axes = nib.affines.voxel_sizes(affine), nib.io_orientation(affine)[:, 0].astype(int)
    shares = (
        min(side * count / _BRAIN_MM[axis], 1)
        for side, count, axis in zip(sides, image.shape[:3], axes, strict=True)
    )
    return math.prod(shares), round(float(sides.max()), 1)


def _are_repeats(paths: Sequence[Path]) -> bool:
    """Scans of one shape and type that compress equally well. Padding would have made one smaller."""
    from smallvessel.interfaces.io.nifti import read_header

    headers, sizes = [read_header(path) for path in paths], [path.stat().st_size for path in paths]
    (shape, dtype), *others = {(header.get_data_shape(), header.get_data_dtype()) for header in headers}
    return not others and 0.9 * max(sizes) < min(sizes) <= max(sizes) < math.prod(shape) * dtype.itemsize


def _coverage_by_voxels(path: Path) -> float:
    """The share of a brain that its tissue could hold, if that lies in a slab; else 1."""
    from smallvessel.algorithms.anatomy.slabs import tissue_thickness
    from smallvessel.interfaces.io.images import load_stored

    try:
        thickness = tissue_thickness(load_stored(path))
    except InputError:  # the run names the damage
        return 1
    return thickness / min(_BRAIN_MM) if thickness < _THICKEST_SLAB_MM else 1

"""A session's DWI files: checked from their headers, and joined into series."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.diffusion.gradients import (
    B0_BELOW,
    Gradients,
    check_usable,
    concatenate,
)
from smallvessel.algorithms.diffusion.interpolation import inside
from smallvessel.algorithms.diffusion.response import tracking_shell
from smallvessel.algorithms.diffusion.series import PhaseEncoding, Series, find_slice_axis, join_runs
from smallvessel.algorithms.errors import InputError, MissingInputError, blaming
from smallvessel.algorithms.image.resample import regrid, to_canonical
from smallvessel.algorithms.image.volume import Grid, Volume
from smallvessel.interfaces.io.entities import entities_of
from smallvessel.interfaces.io.gradients import read_bvals, read_gradient_files
from smallvessel.interfaces.io.images import load_volume, open_image, world_affine
from smallvessel.interfaces.io.phase_encoding import positive_number, read_phase_encoding, settle_conflicts

ECHO_TOLERANCE_S = 0.002
LEAST_OVERLAP = 0.3  # of two runs' fields of view, as a share of the larger


@dataclass(frozen=True)
class DwiRun:
    """A DWI file with its sidecar's content. An EPI from fmap/ needs no gradient files."""

    image: str
    bval: str | None = None
    bvec: str | None = None
    metadata: dict[str, Any] = field(default_factory=dict)
    corrected: bool = False
    """Preprocessed by another tool, so that its phase encoding no longer matters."""
    bvec_along_image: bool = False


@dataclass(frozen=True, eq=False)
class RunHeader:
    """All that is known of a run without reading its voxels."""

    run: DwiRun
    grid: Grid
    """In RAS+ order."""
    gradients: Gradients
    kept: NDArray[np.bool_]
    phase: PhaseEncoding | None
    bvec_axes: NDArray
    uneven_lengths: bool
    conflict: str = ""
    """Between its phase encoding, its name and those of another run."""

    def share_within(self, other: "RunHeader") -> float:
        """How much of its field of view lies in the other's."""
        return float(
            inside(other.grid, regrid(self.grid, self.grid.spacing * self.grid.shape / 16).points()).mean()
        )

    def continues(self, other: "RunHeader") -> bool:
        """Whether the two were acquired alike, as the parts of one scan are."""
        if self.phase is None or other.phase is None:
            alike = self.phase is other.phase
        else:
            shift = self.phase.shift_like(other.phase)
            alike = shift is not None and np.allclose(shift, other.phase.direction, atol=0.02)
        return alike and self.grid.matches(other.grid)


def read_header(run: DwiRun, fieldmap: bool = False) -> RunHeader:
    image = open_image(run.image, series=True)
    affine, count = world_affine(image), int(np.prod(image.shape[3:]))
    axes, uneven = np.eye(3), False
    if fieldmap:
        kept = read_bvals(run.bval, count) < B0_BELOW if run.bval else np.ones(count, bool)
        gradients = Gradients(np.zeros(kept.sum()), np.zeros((kept.sum(), 3)))
    elif run.bval and run.bvec:
        table = read_gradient_files(run.bval, run.bvec, count, affine, run.bvec_along_image)
        gradients, kept, axes, uneven = table.gradients, table.kept, table.axes, table.uneven_lengths
    else:
        missing = " or ".join(name for name in ("bval", "bvec") if not getattr(run, name))
        remedy = "Put it beside the image under the same name, or higher up in the dataset"
        raise MissingInputError(f"there is no .{missing} file for this image", remedy, run.image)
    grid = to_canonical(Volume(np.empty(image.shape[:3], bool), affine)).grid
    phase = None if run.corrected else read_phase_encoding(run.image, run.metadata, affine, image.shape)
    return RunHeader(run, grid, gradients, kept, phase, axes, uneven)


def read_headers(runs: Sequence[DwiRun], fieldmaps: Sequence[DwiRun] = ()) -> list[RunHeader]:
    """Of the runs and then the fieldmap EPIs, with their phase encodings held against each other."""
    headers = [*map(read_header, runs), *(read_header(run, fieldmap=True) for run in fieldmaps)]
    settled = settle_conflicts([h.run.image for h in headers], [h.phase for h in headers])
    return [replace(h, phase=phase, conflict=text) for h, (phase, text) in zip(headers, settled, strict=True)]


def group_headers(headers: Sequence[RunHeader]) -> list[list[RunHeader]]:
    """The runs that were acquired alike. The group with the most weighted volumes comes first."""
    groups: list[list[RunHeader]] = []
    for header in headers:
        match = next((group for group in groups if header.continues(group[0])), None)
        if match is None:
            groups.append([header])
        else:
            match.append(header)
    return sorted(groups, key=lambda group: -sum(int((~h.gradients.is_b0).sum()) for h in group))


def check_runs(
    runs: Sequence[DwiRun], fieldmaps: Sequence[DwiRun] = (), connectome: bool = False
) -> Gradients:
    """Raise `InputError` for whatever headers and gradient files show to be unusable. Takes milliseconds.

    Returns the gradients of the volumes that the session's results will be made from.
    """
    groups = group_headers(read_headers(runs, fieldmaps)[: len(runs)])
    tables = [concatenate([header.gradients for header in group]) for group in groups]
    # Groups of b0s alone only serve to estimate distortion.
    joined = concatenate([table for table in tables if not table.is_b0.all()] or tables)
    first = groups[0][0].run
    with blaming(str(first.bvec if joined.is_b0.any() and not joined.is_b0.all() else first.bval)):
        check_usable(joined)
    for group, table in zip(groups, tables, strict=True):
        if group is not groups[0] and not table.is_b0.all():
            _check_overlap(groups[0][0], group[0])
        if not table.is_b0.any():
            cause = "this run has no b0 volume, and no run on the same grid and phase encoding has one"
            raise InputError(
                cause, "Add its b0, or leave the run out with --bids-filter-file", group[0].run.bval
            )
    _check_echo_times([h.run for g, t in zip(groups, tables, strict=True) if not t.is_b0.all() for h in g])
    if connectome:
        with blaming(str(first.bval)):
            tracking_shell(joined)
    return joined


def _check_overlap(first: RunHeader, other: RunHeader) -> None:
    """Runs are joined volume after volume, so only what all of them show would be measured."""
    shared = min(first.share_within(other), other.share_within(first))
    chunks = {entities_of(Path(header.run.image).name).get("chunk") for header in (first, other)}
    if shared < (0.9 if len(chunks) > 1 else LEAST_OVERLAP):
        raise InputError(
            f"it and {Path(first.run.image).name} show different parts of the head ({shared:.0%} is shared)",
            "Stack the slabs into one image, or choose one with --bids-filter-file",
            other.run.image,
        )


def _check_echo_times(runs: list[DwiRun]) -> None:
    """Each tissue fades at its own rate with the echo time, which would pass for diffusion."""
    times = {run.image: time for run in runs if (time := positive_number(run.metadata.get("EchoTime")))}
    if times and max(times.values()) - min(times.values()) > ECHO_TOLERANCE_S + 1e-9:
        shortest, longest = min(times, key=times.__getitem__), max(times, key=times.__getitem__)
        raise InputError(
            f"its EchoTime is {times[longest]:g} s and that of {Path(shortest).name} {times[shortest]:g} s, "
            "so the two cannot be joined into one scan",
            "Choose the runs of one protocol with --bids-filter-file",
            longest,
        )


def memory_needed_gb(runs: Sequence[DwiRun], voxel_mm: float) -> float:
    """What the hungriest step takes: a few copies of the series, raw or resampled."""
    shapes = [open_image(run.image, series=True).shape for run in runs]
    raw = sum(float(np.prod(shape)) for shape in shapes)
    resampled = sum(float(np.prod(shape[3:])) for shape in shapes) * 6.5e6 / voxel_mm**3
    return round(0.8 + 4 * 4 * max(raw, resampled) / 2**30, 1)


def load_series(group: Sequence[RunHeader]) -> Series:
    """Read and join runs that `RunHeader.continues` found alike."""
    parts = []
    for header in group:
        data = load_volume(header.run.image, series=True).data.reshape(*header.grid.shape, -1)
        parts.append(data if header.kept.all() else data[..., header.kept])
        if not (filled := (parts[-1] > 0).any(axis=(0, 1, 2))).all():
            cause = f"volume {np.flatnonzero(header.kept)[np.argmin(filled)] + 1} is empty"
            raise InputError(cause, "Convert the scan again, or remove it and its gradient", header.run.image)
    data = join_runs(parts, [header.gradients for header in group])
    first = group[0]
    return Series(
        dwi=Volume(np.maximum(data, 0, out=data), first.grid.affine),
        gradients=concatenate([header.gradients for header in group]),
        runs=np.repeat(np.arange(len(parts)), [part.shape[3] for part in parts]),
        slice_axis=find_slice_axis(first.grid, first.phase),
        phase=first.phase,
        name=Path(first.run.image).name,
        bvec_axes=first.bvec_axes,
    )

"""A session's DWI files: checked from their headers, and joined into series."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.diffusion.gradients import (
    B0_BELOW,
    Gradients,
    check_usable,
    concatenate,
    fsl_axes,
)
from smallvessel.algorithms.diffusion.response import tracking_shell
from smallvessel.algorithms.diffusion.series import PhaseEncoding, Series, find_slice_axis, join_runs
from smallvessel.algorithms.errors import InputError, MissingInputError, blaming
from smallvessel.algorithms.image.resample import to_canonical
from smallvessel.algorithms.image.volume import Grid, Volume
from smallvessel.interfaces.io.gradients import has_uneven_lengths, read_bvals, read_gradients
from smallvessel.interfaces.io.images import load_volume, open_image, world_affine

ECHO_TOLERANCE_S = 0.002
# The direction that a file's dir- label names, in world axes.
_LABELS = {"LR": (1, 0, 0), "PA": (0, 1, 0), "IS": (0, 0, 1), "FH": (0, 0, 1)}
_LABELS |= {label[::-1]: (-x, -y, -z) for label, (x, y, z) in _LABELS.items()}


@dataclass(frozen=True)
class DwiRun:
    """A DWI file with its sidecar's content. An EPI from fmap/ needs no gradient files."""

    image: str
    bval: str | None = None
    bvec: str | None = None
    metadata: dict[str, Any] = field(default_factory=dict)
    corrected: bool = False
    """Preprocessed by another tool, so that its phase encoding no longer matters."""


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
    uneven = False
    if fieldmap:
        kept = read_bvals(run.bval, count) < B0_BELOW if run.bval else np.ones(count, bool)
        gradients = Gradients(np.zeros(kept.sum()), np.zeros((kept.sum(), 3)))
    elif run.bval and run.bvec:
        gradients, kept = read_gradients(run.bval, run.bvec, count, affine)
        uneven = has_uneven_lengths(run.bvec, count, np.flatnonzero(kept)[~gradients.is_b0])
    else:
        missing = " or ".join(name for name in ("bval", "bvec") if not getattr(run, name))
        remedy = "Put it beside the image under the same name, or higher up in the dataset"
        raise MissingInputError(f"there is no .{missing} file for this image", remedy, run.image)
    grid = to_canonical(Volume(np.empty(image.shape[:3], bool), affine)).grid
    return RunHeader(
        run, grid, gradients, kept, _phase_encoding(run, affine, image.shape), fsl_axes(affine), uneven
    )


def _phase_encoding(run: DwiRun, stored_affine: NDArray, shape: tuple[int, ...]) -> PhaseEncoding | None:
    """From the sidecar; the file's dir- label supplies a missing sign or axis."""
    if run.corrected:
        return None
    stated = run.metadata.get("PhaseEncodingDirection")
    code = str(stated or run.metadata.get("PhaseEncodingAxis") or "").strip().lower()
    if code and not re.fullmatch(r"[ijkxyz][-+]?", code):
        cause = f"its sidecar gives the phase encoding as {code!r}"
        raise InputError(cause, "Write one of i, j, k, i-, j- and k-", run.image)
    spacing = np.linalg.norm(stored_affine[:3, :3], axis=0)
    columns = stored_affine[:3, :3] / spacing
    label = re.search(r"_dir-([A-Za-z]+)", Path(run.image).name)
    named = np.array(_LABELS.get(label[1].upper() if label else "", (0, 0, 0))) @ columns
    if not code and not named.any():
        return None
    axis = "ijkxyz".index(code[0]) % 3 if code else int(np.argmax(np.abs(named)))
    direction, signed = columns[:, axis], bool(stated) or bool(abs(named[axis]) > 0.5)
    if stated:
        sign = -1 if code.endswith("-") else 1
    else:
        sign = np.sign(named[axis] if signed else direction[np.argmax(np.abs(direction))])
    readout = _positive(run.metadata.get("TotalReadoutTime"))
    readout = readout or _positive(run.metadata.get("EffectiveEchoSpacing")) * (shape[axis] - 1)
    return PhaseEncoding(sign * direction, signed, float(readout * spacing[axis]) or None)


def _positive(value: Any) -> float:
    return float(value) if isinstance(value, int | float) and 0 < value < np.inf else 0.0


def group_runs(runs: Sequence[DwiRun]) -> list[list[RunHeader]]:
    """The runs that were acquired alike. The group with the most weighted volumes comes first."""
    groups: list[list[RunHeader]] = []
    for header in map(read_header, runs):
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
    groups = group_runs(runs)
    tables = [concatenate([header.gradients for header in group]) for group in groups]
    # Groups of b0s alone only serve to estimate distortion.
    joined = concatenate([table for table in tables if not table.is_b0.all()] or tables)
    first = groups[0][0].run
    with blaming(str(first.bvec if joined.is_b0.any() and not joined.is_b0.all() else first.bval)):
        check_usable(joined)
    for group, table in zip(groups, tables, strict=True):
        if not table.is_b0.any():
            cause = "this run has no b0 volume, and no run on the same grid and phase encoding has one"
            raise InputError(
                cause, "Add its b0, or leave the run out with --bids-filter-file", group[0].run.bval
            )
    _check_echo_times([h.run for g, t in zip(groups, tables, strict=True) if not t.is_b0.all() for h in g])
    if connectome:
        with blaming(str(first.bval)):
            tracking_shell(joined)
    for fieldmap in fieldmaps:
        read_header(fieldmap, fieldmap=True)
    return joined


def _check_echo_times(runs: list[DwiRun]) -> None:
    """Each tissue fades at its own rate with the echo time, which would pass for diffusion."""
    times = {run.image: time for run in runs if (time := _positive(run.metadata.get("EchoTime")))}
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

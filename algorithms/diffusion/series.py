"""Volumes that were acquired alike: on one grid, with one phase encoding."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.diffusion.gradients import Gradients
from smallvessel.algorithms.diffusion.interpolation import cubic
from smallvessel.algorithms.image.volume import Grid, Volume

PARALLEL = np.cos(np.radians(25))


@dataclass(frozen=True, eq=False)
class PhaseEncoding:
    """A unit vector in world axes. Sidecars may give its axis but not its sign."""

    direction: NDArray
    signed: bool
    mm_per_hz: float | None = None

    def opposes(self, other: "PhaseEncoding") -> bool:
        return self.signed and other.signed and bool(self.direction @ other.direction < -PARALLEL)

    def shift_like(self, reference: "PhaseEncoding") -> NDArray | None:
        """Where this encoding moves a point that `reference` moves by 1 mm; None if unknown."""
        ratio = self.mm_per_hz / reference.mm_per_hz if self.mm_per_hz and reference.mm_per_hz else 1.0
        if self.signed and reference.signed:
            return ratio * self.direction
        cosine = float(self.direction @ reference.direction)
        return ratio * np.sign(cosine) * self.direction if abs(cosine) > PARALLEL else None


@dataclass(frozen=True, eq=False)
class Series:
    """Raw volumes in the order of acquisition, and what is known of each."""

    dwi: Volume
    gradients: Gradients
    runs: NDArray
    """For each volume, the number of the file that it came from."""
    slice_axis: int
    phase: PhaseEncoding | None = None
    name: str = ""
    bvec_axes: NDArray | None = None
    """The world direction of each row of the b-vector file."""
    transforms: NDArray | None = None
    """For each volume, the 4×4 matrix from a point of the first b0 to where it lies in that volume."""
    rotations: NDArray | None = None
    """The head's 3×3 rotation within each transform."""
    gains: NDArray | None = None
    """The scanner's gain in each volume, which is still to be divided out."""

    def volume(self, index: int) -> Volume:
        return self.dwi.with_data(np.ascontiguousarray(self.dwi.data[..., index]))

    def transform(self, index: int) -> NDArray:
        return np.eye(4) if self.transforms is None else self.transforms[index]

    def head_gradients(self) -> Gradients:
        """The gradients as the head saw them, lying as in the first b0."""
        if self.rotations is None:
            return self.gradients
        turned = np.einsum("vij,vi->vj", self.rotations, self.gradients.directions)
        return replace(self.gradients, directions=turned)

    def values(self, index: int, points: NDArray) -> NDArray[np.float32]:
        """One volume at N×3 points of the first b0, corrected for gain and for eddy currents' stretch."""
        matrix = self.transform(index)
        values = cubic(self.dwi.data[..., index], points, np.linalg.inv(self.dwi.affine) @ matrix)
        return values * np.float32(np.linalg.det(matrix) / (1 if self.gains is None else self.gains[index]))

    def mean(self, indices: NDArray) -> Volume:
        """The mean of some volumes, each brought to the first b0."""
        if self.transforms is None:
            return self.dwi.with_data(self.dwi.data[..., indices].mean(axis=3))
        points = self.dwi.grid.points().reshape(-1, 3)
        total = np.zeros(len(points), np.float32)
        for index in indices:
            total += self.values(index, points)
        return self.dwi.with_data(np.maximum(total / len(indices), 0).reshape(self.dwi.grid.shape))

    def mean_b0(self) -> Volume:
        return self.mean(np.flatnonzero(self.gradients.is_b0))

    def mean_weighted(self) -> Volume:
        return self.mean(contrast_volumes(self.gradients))


def join_runs(parts: list[NDArray], tables: list[Gradients]) -> NDArray:
    """Runs on one grid as one array, with the gain that their b0s show evened out.

    Else a run with a lower gain would pass for signal dropout. A run with no b0 keeps the last one's scale.
    """
    if len(parts) == 1:
        return parts[0]
    scaled, first_level, scale = [], None, 1.0
    for part, table in zip(parts, tables, strict=True):
        if table.is_b0.any():
            level = float(part[..., table.is_b0].mean())
            first_level = first_level or level
            scale = first_level / level
        scaled.append(part * np.float32(scale))
    return np.concatenate(scaled, axis=3)


def contrast_volumes(gradients: Gradients) -> NDArray:
    """The shell that best shows the brain: nearest b = 1200, and not one of a few volumes."""
    shells = gradients.shells()
    return min(shells, key=lambda shell: (len(shell.indices) < 6, abs(shell.b - 1200))).indices


def find_slice_axis(grid: Grid, phase: PhaseEncoding | None) -> int:
    """The axis across the slices, from the geometry alone, so that any stored order gives the same.

    It is the axis of the odd voxel size, or of the odd matrix size, or else the one with the
    fewest voxels; never the phase-encoding axis.
    """
    along = (
        None
        if phase is None
        else int(np.argmax(np.abs(phase.direction @ grid.affine[:3, :3] / grid.spacing)))
    )
    candidates = [axis for axis in (2, 1, 0) if axis != along]
    for sizes in (grid.spacing, np.array(grid.shape, float)):
        for axis in candidates:
            first, second = np.delete(sizes, axis)
            if np.isclose(first, second, rtol=0.005) and not np.isclose(first, sizes[axis], rtol=0.005):
                return axis
    return min(candidates, key=lambda axis: grid.shape[axis])

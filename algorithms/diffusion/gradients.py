"""The gradient table: checked, grouped into shells and in world axes."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.errors import InputError

B0_BELOW = 90.0
SHELL_GAP = 50.0
JITTER = 0.015
SAME_DIRECTION_DEGREES = 5.0


@dataclass(frozen=True)
class Shell:
    """The volumes that share a b-value, in s/mm²."""

    b: float
    indices: NDArray[np.intp]


@dataclass(frozen=True)
class Gradients:
    """A b-value and a unit vector in world (RAS+) axes for each volume; both are 0 for a b0."""

    bvals: NDArray[np.float64]
    directions: NDArray[np.float64]

    def __len__(self) -> int:
        return len(self.bvals)

    @property
    def is_b0(self) -> NDArray[np.bool_]:
        return self.bvals == 0

    def mean_b0(self, signal: NDArray) -> NDArray:
        """Of a signal whose last axis runs over these volumes."""
        return signal[..., self.is_b0].mean(axis=-1)

    def shells(self) -> list[Shell]:
        """The diffusion-weighted shells, from the lowest b-value up."""
        weighted = np.flatnonzero(~self.is_b0)
        ordered = weighted[np.argsort(self.bvals[weighted], kind="stable")]
        breaks = np.flatnonzero(np.diff(self.bvals[ordered]) > SHELL_GAP) + 1
        groups = [np.sort(group) for group in np.split(ordered, breaks) if len(group)]
        return [Shell(float(self.bvals[group].mean()), group) for group in groups]

    def subset(self, volumes: NDArray[np.intp] | NDArray[np.bool_]) -> "Gradients":
        return Gradients(self.bvals[volumes], self.directions[volumes])

    def to_fsl(self, affine: NDArray[np.float64]) -> NDArray[np.float64]:
        """The 3×N b-vectors to store beside an image with this affine."""
        return fsl_axes(affine).T @ self.directions.T


def fsl_axes(affine: NDArray[np.float64]) -> NDArray[np.float64]:
    """The world direction of each row of a b-vector file, as the columns of a matrix.

    FSL's axes are the voxel axes, with the first one negated if the determinant is positive.
    """
    columns = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
    left, _, right = np.linalg.svd(columns)
    axes = left @ right
    if np.linalg.det(axes) > 0:
        axes[:, 0] *= -1
    return axes


def from_fsl(
    bvals: NDArray[np.float64], bvecs: NDArray[np.float64], affine: NDArray[np.float64]
) -> tuple[Gradients, NDArray[np.bool_]]:
    """Turn N b-values and N×3 b-vectors into a table, given the affine of the image as stored.

    Also returns which volumes the table describes: a scanner's derived trace images
    (b > 0 with no direction) are left out.
    """
    is_b0 = bvals < B0_BELOW
    vectors = np.where(np.isfinite(bvecs).all(axis=1, keepdims=True), bvecs, 0.0)
    lengths = np.linalg.norm(vectors, axis=1)
    derived = ~is_b0 & (lengths < 1e-6)
    unit = vectors / np.maximum(lengths, 1e-6)[:, None] * ~is_b0[:, None]
    table = Gradients(np.where(is_b0, 0.0, bvals), unit @ fsl_axes(affine).T)
    if derived.sum() > len(table.shells()):
        raise InputError(
            f"{derived.sum()} volumes have a b-value above 0 but no direction, which is more "
            "than one derived trace image for each shell",
            "Convert the scan again to get its b-vectors, or remove these volumes.",
        )
    return _without_jitter(table.subset(~derived)), ~derived


def _without_jitter(table: Gradients) -> Gradients:
    """Give one round b-value to a shell that was written as 995, 1000 and 1005."""
    bvals = table.bvals.copy()
    for shell in table.shells():
        spread = np.abs(bvals[shell.indices] - shell.b).max()
        if 1e-6 < spread <= max(JITTER * shell.b, 10.0):
            bvals[shell.indices] = round(shell.b, -1)
    return Gradients(bvals, table.directions)


def concatenate(tables: list[Gradients]) -> Gradients:
    return Gradients(
        np.concatenate([table.bvals for table in tables]),
        np.concatenate([table.directions for table in tables]),
    )


def count_directions(directions: NDArray[np.float64]) -> int:
    """The number of different axes: repeats and opposite vectors count once."""
    same = np.abs(directions @ directions.T) > np.cos(np.radians(SAME_DIRECTION_DEGREES))
    kept: list[int] = []
    for index in range(len(directions)):
        if not same[index, kept].any():
            kept.append(index)
    return len(kept)


def outer_products(directions: NDArray[np.float64]) -> NDArray[np.float64]:
    """Rows that give gᵀDg from (Dxx, Dyy, Dzz, Dxy, Dxz, Dyz)."""
    x, y, z = directions.T
    return np.column_stack([x * x, y * y, z * z, 2 * x * y, 2 * x * z, 2 * y * z])


def determine_a_tensor(directions: NDArray[np.float64]) -> bool:
    """Whether there are six directions, and not all in a plane or on a cone."""
    return count_directions(directions) >= 6 and np.linalg.cond(outer_products(directions)) < 50


def check_usable(table: Gradients) -> None:
    """Raise `InputError` unless a tensor can be fitted."""
    directions = table.directions[~table.is_b0]
    if not table.is_b0.any():
        raise InputError(
            f"there is no b0 volume: the lowest b-value is {table.bvals.min():g} s/mm²",
            f"Add the scan's volume with b under {B0_BELOW:g}, to this run or as another run.",
        )
    if not len(directions):
        raise InputError(
            f"every b-value is under {B0_BELOW:g}, so no volume is diffusion-weighted",
            "Give b-values in s/mm². A reference scan of b0 volumes belongs in fmap/.",
        )
    if (count := count_directions(directions)) < 6:
        raise InputError(
            f"there are only {count} different gradient directions, and a tensor needs six",
            "Check the b-vectors. A clinical three-direction scan cannot be used.",
        )
    if not determine_a_tensor(directions):
        raise InputError(
            "the gradient directions lie in one plane or on one cone, so no tensor fits them",
            "Check the b-vectors for a row that is zero or repeated.",
        )

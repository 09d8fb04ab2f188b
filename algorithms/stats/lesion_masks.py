"""Many people's lesion masks, held sparsely on the model's grid."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, sparse

from smallvessel.algorithms.errors import InputError
from smallvessel.algorithms.image.volume import Grid, Volume, bounding_box

# Beyond this distance from anyone's lesion there is nothing to estimate.
MARGIN_MM = 8.0


def describe_grid(grid: Grid) -> str:
    """Shape, voxel size and origin, for a message."""
    return (
        f"{'×'.join(map(str, grid.shape))} voxels of {'×'.join(f'{size:.3g}' for size in grid.spacing)} mm"
        f" from ({', '.join(f'{place:.4g}' for place in grid.affine[:3, 3])})"
    )


@dataclass(frozen=True)
class Blocks:
    """The masks' grid, and the blocks of its voxels that are the model's voxels."""

    fine: Grid
    factors: tuple[int, ...]

    @classmethod
    def of_size(cls, fine: Grid, voxel_mm: float) -> "Blocks":
        """The blocks nearest in size to `voxel_mm`."""
        return cls(fine, tuple(max(1, round(round(voxel_mm / size, 3))) for size in fine.spacing))

    @property
    def grid(self) -> Grid:
        """The grid of the blocks' centres."""
        factors = np.array(self.factors)
        scaling = np.diag([*factors, 1.0])
        scaling[:3, 3] = (factors - 1) / 2
        x, y, z = (int(count) for count in -(-np.array(self.fine.shape) // factors))
        return Grid((x, y, z), self.fine.affine @ scaling)

    @property
    def spacing(self) -> NDArray[np.float64]:
        """A block's edges, in mm."""
        return self.grid.spacing

    @property
    def block_ml(self) -> float:
        """A block's volume."""
        return self.grid.voxel_ml

    def require_grid(self, grid: Grid) -> None:
        if not grid.matches(self.fine):
            raise InputError(
                f"This mask is on a different grid ({describe_grid(grid)}) from the other masks or the "
                f"lesion model ({describe_grid(self.fine)}).",
                "Register and resample every mask to one template, or leave this one out.",
            )

    def shares(self, mask: Volume) -> sparse.csr_array:
        """One row: the share of each block whose voxels are at 0.5 or above."""
        return self.shares_at(mask.grid, np.unravel_index(np.flatnonzero(mask.data >= 0.5), mask.shape))

    def shares_at(self, grid: Grid, index: Iterable[NDArray]) -> sparse.csr_array:
        """As `shares`, from the lesion voxels' indices along each axis."""
        self.require_grid(grid)
        shape = self.grid.shape
        coarse = [axis // factor for axis, factor in zip(index, self.factors, strict=True)]
        blocks, counts = np.unique(np.ravel_multi_index(coarse, shape), return_counts=True)
        share = (counts / np.prod(self.factors)).astype(np.float32)
        return sparse.csr_array((share, blocks, [0, len(blocks)]), shape=(1, int(np.prod(shape))))

    def expand(self, coarse: NDArray) -> Volume:
        """A map of blocks, repeated onto the masks' grid."""
        for axis, factor in enumerate(self.factors):
            coarse = coarse.take(np.arange(self.fine.shape[axis]) // factor, axis=axis)
        return Volume(coarse, self.fine.affine)


@dataclass(frozen=True)
class LesionMasks:
    """`shares` is people × blocks. Shares, unlike a second threshold, keep each person's volume.

    `missing` has, in the same way, the share of each block where WMH could not be seen.
    """

    blocks: Blocks
    shares: sparse.csr_array
    missing: sparse.csr_array | None = None

    @classmethod
    def from_volumes(cls, masks: Iterable[Volume], voxel_mm: float = 2.0) -> "LesionMasks":
        """Gather masks of one grid, holding only one in full at a time."""
        blocks, rows = None, []
        for mask in masks:
            blocks = blocks or Blocks.of_size(mask.grid, voxel_mm)
            rows.append(blocks.shares(mask))
        if blocks is None:
            raise InputError("There are no lesion masks.", "Give one mask for each person.")
        return cls(blocks, sparse.vstack(rows, format="csr"))

    def __len__(self) -> int:
        return int(self.shares.shape[0])

    def select(self, people: Sequence[int] | NDArray) -> "LesionMasks":
        """The masks at some positions."""
        rows = np.asarray(people)
        return LesionMasks(self.blocks, self.shares[rows], self.gaps[rows] if self.gaps.nnz else None)

    @property
    def gaps(self) -> sparse.csr_array:
        """`missing`, and empty where that is None."""
        return sparse.csr_array(self.shares.shape, dtype=np.float32) if self.missing is None else self.missing

    @property
    def volumes_ml(self) -> NDArray[np.float64]:
        """Each person's lesion volume, in the masks' space."""
        return self.shares.sum(axis=1, dtype=float) * self.blocks.block_ml

    def support(self) -> NDArray[np.bool_]:
        """The blocks within `MARGIN_MM` of anyone's lesion."""
        clear = np.ones(self.blocks.grid.shape, dtype=bool)
        clear.flat[self.shares.indices] = False
        if clear.all():
            raise InputError("Every lesion mask is empty.", "Check that lesions have the value 1.")
        return ndimage.distance_transform_edt(clear, self.blocks.spacing) <= MARGIN_MM


def cropped(mask: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """The mask in its bounding box, where its voxels come in the same order."""
    return mask[bounding_box(mask)]


@dataclass(frozen=True)
class BinnedLesions:
    """In each occupied bin of the covariate: its mean value, N people, and R with a lesion."""

    positions: NDArray[np.float64]
    people: NDArray[np.float32]
    lesions: sparse.csr_array

    @classmethod
    def count(cls, shares: sparse.csr_array, values: NDArray, bins: int) -> "BinnedLesions":
        """Sum `shares` (people × voxels) in `bins` bins, centred from the least value to the most."""
        index = np.rint((values - values.min()) / (np.ptp(values) or 1) * (bins - 1))
        _, member, people = np.unique(index, return_inverse=True, return_counts=True)
        ones = np.ones(len(values), dtype=np.float32)
        summing = sparse.csr_array((ones, (member, np.arange(len(values)))))
        positions = np.bincount(member, values) / people
        return cls(positions, people.astype(np.float32), summing @ shares)

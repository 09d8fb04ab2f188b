"""The lattice on which the networks see a scan: pixels of about 1 mm in the slices that were acquired."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

COARSE_PIXEL_MM, COARSE_SLICE_MM = 1.5, 3.0  # what the infarct network sees
_THIN_MM = 1.75
_SAME_SIZE = 0.03  # voxels this near to the size wanted are not worth the blur of an interpolation


@dataclass(frozen=True)
class Lattice:
    """A scan's own shape, and the shape and spacing that cover the same field of view."""

    native_shape: tuple[int, ...]
    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    planes: tuple[int, ...]  # the axes across which to cut slices

    @classmethod
    def of(
        cls, shape: tuple[int, ...], spacing: NDArray, isotropic: bool = False, finest_pixel_mm: float = 1.0
    ) -> "Lattice":
        """Thick slices stay as they are, unless `isotropic`. Thin ones are cut in all three planes.

        Thick slices keep pixels down to `finest_pixel_mm`, so that specks survive.
        """
        across = None if isotropic else thick_axis(spacing)
        pixel = 1 if across is None else np.clip(np.delete(spacing, across).max(), finest_pixel_mm, 1)
        sides = tuple(
            n if axis == across or abs(size - 1) < _SAME_SIZE else max(1, round(n * size))
            for axis, (n, size) in enumerate(zip(shape, spacing / pixel, strict=True))
        )
        sizes = tuple(float(size) for size in spacing * shape / sides)
        return cls(shape, sides, sizes, (2, 1, 0) if across is None else (across,))

    @classmethod
    def coarse(cls, shape: tuple[int, ...], spacing: NDArray) -> "Lattice":
        """Large pixels in one plane: that of thick slices, or else the axial one."""
        across = 2 if (thick := thick_axis(spacing)) is None else thick
        wanted = np.where(np.arange(3) == across, max(spacing[across], COARSE_SLICE_MM), COARSE_PIXEL_MM)
        sides = tuple(max(1, round(n)) for n in spacing * shape / wanted)
        return cls(shape, sides, tuple(float(size) for size in spacing * shape / sides), (across,))

    def take(self, data: NDArray) -> NDArray[np.float32]:
        """From the scan's grid."""
        return _resize(data, self.shape)

    def take_labels(self, labels: NDArray) -> NDArray:
        """From the scan's grid, by nearest neighbour."""
        pairs = zip(labels.shape, self.shape, strict=True)
        return labels[np.ix_(*(((np.arange(new) + 0.5) * old / new).astype(int) for old, new in pairs))]

    def give_back(self, data: NDArray) -> NDArray[np.float32]:
        """To the scan's grid."""
        return _resize(data, self.native_shape)


def thick_axis(spacing: NDArray) -> int | None:
    """The axis across a 2D scan's slices, the last of equals; None if the slices are thin."""
    return int(np.flatnonzero(spacing > 0.99 * spacing.max())[-1]) if spacing.max() > _THIN_MM else None


def _resize(data: NDArray, shape: tuple[int, ...]) -> NDArray[np.float32]:
    """Cubic convolution, one axis at a time, with the kernel widened against aliasing."""
    data = data.astype(np.float32, copy=False)
    for axis, (old, new) in enumerate(zip(data.shape, shape, strict=True)):
        if old != new:
            centres = (np.arange(new) + 0.5) * old / new - 0.5
            t = np.abs(np.arange(old) - centres[:, None]) / max(old / new, 1)
            weights = np.where(t < 1, (1.5 * t - 2.5) * t**2 + 1, -0.5 * (t - 1) * (t - 2) ** 2 * (t < 2))
            weights = (weights / weights.sum(1, keepdims=True)).astype(np.float32)
            data = np.moveaxis(np.tensordot(weights, data, (1, axis)), 0, axis)
    return data

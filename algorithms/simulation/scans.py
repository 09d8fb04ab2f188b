"""Whole simulated scans with their truth, for what patches cannot show: lesions' number and size."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.image.volume import Volume
from smallvessel.algorithms.simulation.outlining import outline_slices, without_specks
from smallvessel.algorithms.simulation.phantom import Phantom
from smallvessel.algorithms.simulation.scanner import bias_field, degrade, most_noise
from smallvessel.algorithms.simulation.slicing import Stack, cut_slices

_MARGIN_MM = 18


@dataclass(frozen=True)
class SimulatedScan:
    """An axial FLAIR of a whole head, and its truth on the same grid."""

    flair: Volume
    regions: Volume
    wmh: NDArray[np.bool_]
    drawn: NDArray[np.bool_]  # the injury, if the phantom has one


def scan_phantom(
    phantom: Phantom, rng: np.random.Generator, thickness_mm: float, pixel_mm: float = 1.0
) -> SimulatedScan:
    """Scan the brain and what lies around it, in slices without gaps."""
    points = np.array(np.unravel_index(phantom.brain_points, phantom.signal.shape)).T @ phantom.axes
    low, high = points.min(0) - _MARGIN_MM, points.max(0) + _MARGIN_MM
    spacing = np.array([pixel_mm, pixel_mm, thickness_mm])
    columns, rows, count = (int(n) for n in (high - low) / spacing)
    axes = phantom.axes[:, (2, 0, 1)] * (1, pixel_mm, pixel_mm)
    stack = Stack(phantom.axes @ (low + high) / 2, axes, (count, columns, rows), thickness_mm, thickness_mm)
    slices = cut_slices(phantom, stack)
    image = degrade(slices.signal, rng, most_noise(phantom), pixel_mm)
    wmh = outline_slices(phantom, stack, slices, image)
    image *= bias_field(image.shape, rng, 0.06)
    image, wmh, drawn = np.moveaxis(image, 0, 2), np.moveaxis(wmh, 0, 2), np.moveaxis(slices.drawn, 0, 2)
    regions = np.moveaxis(slices.regions.argmax(-1), 0, 2)
    flair = Volume(image, np.diag([*spacing, 1]))
    wmh = without_specks(wmh & ~drawn, spacing)
    return SimulatedScan(flair, flair.with_data(regions.astype(np.uint8)), wmh, drawn)

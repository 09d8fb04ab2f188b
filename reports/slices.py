"""Mosaics of slices with outlines, in neurological view: the subject's left is on the left."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure as Drawing
from numpy.typing import NDArray

from smallvessel.algorithms.image.volume import Volume, bounding_box

RED, YELLOW, CYAN, GREEN = "#ff4040", "#ffd400", "#00d0ff", "#40ff80"
SAGITTAL, CORONAL, AXIAL = range(3)
Cut = tuple[int, int]  # axis, index
_WIDTH_INCHES = 12


def cuts_through(mask: NDArray, axis: int, count: int) -> list[Cut]:
    """Up to `count` slices, spread evenly over a mask's extent."""
    extent = bounding_box(mask)[axis]
    indices = np.linspace(extent.start - 0.5, extent.stop - 0.5, count + 2)[1:-1].round().astype(int)
    return [(axis, int(index)) for index in np.unique(indices)]


def overview_cuts(mask: NDArray) -> list[Cut]:
    """Four axial slices, a coronal one and a sagittal one beside the midline."""
    sagittal = cuts_through(mask, SAGITTAL, 12)
    return [*cuts_through(mask, AXIAL, 4), *cuts_through(mask, CORONAL, 1), sagittal[len(sagittal) // 2]]


def mosaic(
    image: Volume,
    cuts: Sequence[Cut],
    outlines: Mapping[str, NDArray] | None = None,
    *,
    focus: NDArray | None = None,
    window: tuple[float, float] | None = None,
    columns: int = 6,
    margin_mm: float = 8,
) -> Drawing:
    """Draw a volume in RAS+ order, grey or with RGB from 0 to 1 on a fourth axis.

    `outlines` holds a mask for each colour. `focus` is the mask that sets the crop and the default window.
    """
    focus = np.abs(image.data).reshape(*image.shape[:3], -1).sum(-1) > 0 if focus is None else focus
    box = bounding_box(focus, margin_mm / image.spacing)
    low, high = window or (0, np.percentile(image.data[focus], 99.7) * 1.05 if focus.any() else 1)
    rows = -(-len(cuts) // columns)
    extent = np.array([part.stop - part.start for part in box]) * image.spacing
    shape = max(extent[2 if axis != AXIAL else 1] / extent[0 if axis else 1] for axis, _ in cuts)
    drawing = Drawing((_WIDTH_INCHES, _WIDTH_INCHES / columns * rows * shape), dpi=110, facecolor="black")
    drawing.subplots_adjust(0, 0, 1, 1, 0.01, 0.01)
    for position, (axis, index) in enumerate(cuts):
        panel: Any = drawing.add_subplot(rows, columns, position + 1)
        panel.set_axis_off()
        plane = tuple(index if other == axis else box[other] for other in range(3))
        across, up = np.delete(image.spacing, axis)
        picture = image.data[plane].swapaxes(0, 1)
        picture = picture.clip(0, 1) if picture.ndim == 3 else picture
        panel.imshow(picture, cmap="gray", vmin=low, vmax=high, origin="lower", aspect=up / across)
        for colour, mask in (outlines or {}).items():
            if (inside := mask[plane].T > 0).any() and min(inside.shape) > 1:
                panel.contour(inside, [0.5], colors=colour, linewidths=0.7)
        if position == 0:
            panel.text(0.02, 0.5, "P" if axis == SAGITTAL else "L", color="white", transform=panel.transAxes)
    return drawing

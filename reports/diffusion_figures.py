"""Drawings of diffusion results."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure as Drawing
from numpy.typing import NDArray

from smallvessel.algorithms.image.volume import Volume, bounding_box
from smallvessel.algorithms.image.warp import Warp
from smallvessel.reports.slices import AXIAL, CORONAL, cuts_through, mosaic

SKELETON_MD_RANGE = (0.4e-3, 1.4e-3)
SHORTEST_DRAWN_POINTS = 25


def skeleton_mosaic(fa: Volume, to_template: Warp, skeleton_md: Volume) -> Drawing:
    """The subject's FA in template space, under its skeleton coloured by MD."""
    part = skeleton_md.cropped(bounding_box(skeleton_md.data > 0, 12))
    measured = part.data > 0
    picture = np.repeat(to_template.pull(fa, part.grid).data[..., None] / 0.9, 3, axis=3)
    low, high = SKELETON_MD_RANGE
    picture[measured] = colormaps["turbo"]((part.data[measured] - low) / (high - low))[:, :3]
    cuts = [*cuts_through(measured, AXIAL, 6)[1:5], *cuts_through(measured, CORONAL, 2)]
    return mosaic(part.with_data(picture), cuts, focus=np.ones(part.shape, bool), window=(0, 1))


def motion_plot(columns: dict[str, NDArray]) -> Drawing:
    """From the columns of the motion table."""
    drawing = Drawing((12, 5), dpi=100, layout="constrained")
    panels: Any = drawing.subplots(2, 2, sharex=True).ravel()
    volumes = np.arange(1, len(columns["bval"]) + 1)
    for axis, name in zip("xyz", ("left-right", "back-front", "down-up"), strict=True):
        panels[0].plot(volumes, columns[f"trans_{axis}"], label=name)
        panels[1].plot(volumes, np.degrees(columns[f"rot_{axis}"]))
    panels[2].plot(volumes, columns["framewise_displacement"], "k", label="motion since the last volume")
    panels[2].plot(volumes, columns["eddy_displacement"], "C4", label="eddy currents")
    panels[3].bar(volumes, columns["outlier_slices"], color="C3")
    panels[3].set_ylim(0, max(4, columns["outlier_slices"].max() + 1))
    for panel, label in zip(
        panels, ("Shift (mm)", "Rotation (°)", "Displacement (mm)", "Slices replaced"), strict=True
    ):
        panel.set_ylabel(label)
        panel.xaxis.get_major_locator().set_params(integer=True)
    for panel in panels[2:]:
        panel.set_xlabel("Volume")
    for panel in panels[::2]:
        panel.legend(fontsize=8, ncols=3)
    return drawing


def matrix_plot(counts: NDArray, kept: NDArray, names: Sequence[str]) -> Drawing:
    """All edges beside those kept, with the left hemisphere's nodes first."""
    right = np.array([name.endswith("_R") or "_RH_" in name for name in names])
    order = np.argsort(right, kind="stable")
    drawing = Drawing((12, 5.4), dpi=100, layout="constrained")
    panels: Any = drawing.subplots(1, 2)
    for panel, matrix, title in zip(panels, (counts, counts * kept), ("All edges", "Kept"), strict=True):
        shown = np.ma.masked_equal(matrix[np.ix_(order, order)], 0)
        image = panel.imshow(shown, norm=LogNorm(1, max(counts.max(), 2)), interpolation="nearest")
        panel.set_title(title)
        if right.any() and not right.all():
            centres = [(~right).sum() / 2, len(right) - right.sum() / 2]
            panel.set(
                xticks=centres, yticks=centres, xticklabels=["Left", "Right"], yticklabels=["Left", "Right"]
            )
    drawing.colorbar(image, ax=panels, label="Streamlines")
    return drawing


def save_tract_picture(streamlines: Sequence[NDArray], path: Path) -> Path:
    """The longer streamlines from above, from behind and from the right, coloured by direction."""
    drawing = Drawing((12, 4.4), dpi=100, facecolor="black")
    drawing.subplots_adjust(0, 0, 1, 1, 0, 0)
    lines = [line[::3] for line in streamlines if len(line) >= SHORTEST_DRAWN_POINTS]
    segments = np.concatenate(
        [np.stack([line[:-1], line[1:]], axis=1) for line in lines] or [np.zeros((0, 2, 3))]
    )
    steps = np.abs(segments[:, 1] - segments[:, 0])
    colours = steps / (np.linalg.norm(steps, axis=1, keepdims=True) + 1e-6)
    for position, (shown, depth, towards) in enumerate((([0, 1], 2, 1), ([0, 2], 1, -1), ([1, 2], 0, 1)), 1):
        panel: Any = drawing.add_subplot(1, 3, position, aspect="equal")
        order = np.argsort(towards * segments[:, 0, depth])
        shade = np.linspace(0.3, 1, len(order))[:, None]
        panel.add_collection(
            LineCollection(segments[order][..., shown], colors=colours[order] * shade, linewidths=0.5)
        )
        panel.autoscale()
        panel.set_axis_off()
    drawing.savefig(path)
    return path

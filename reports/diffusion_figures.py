"""Drawings of diffusion results."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure as Drawing
from numpy.typing import NDArray
from PIL import Image

from smallvessel.algorithms.image.volume import Volume, bounding_box
from smallvessel.algorithms.image.warp import Warp
from smallvessel.reports.slices import AXIAL, CORONAL, cuts_through, mosaic

SKELETON_MD_RANGE = (0.4e-3, 1.4e-3)
SHORTEST_DRAWN_POINTS = 25
_PANEL_PIXELS = 800  # twice those of the picture, to smooth the lines
# The axes across, up and in depth, and the viewer's side.
_VIEWS = ((0, 1, 2, 1), (0, 2, 1, -1), (1, 2, 0, 1))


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
    """The longer streamlines from above, from behind and from the right, coloured by direction.

    They are drawn as dots, far to near: Matplotlib takes longer over the lines than tracking does.
    """
    lines = [line for line in streamlines if len(line) >= SHORTEST_DRAWN_POINTS]
    canvas = np.zeros((3, _PANEL_PIXELS, _PANEL_PIXELS, 3), np.uint8)
    if lines:
        starts = np.concatenate([line[:-2:2] for line in lines])
        steps = np.concatenate([line[2::2] for line in lines]) - starts
        lengths = np.linalg.norm(steps, axis=1, keepdims=True) + 1e-6
        low, high = starts.min(axis=0), starts.max(axis=0)
        pixels_a_mm = 0.94 * _PANEL_PIXELS / ((high - low).max() + 2 * lengths.max())
        along = np.linspace(0, 1, int(lengths.max() * pixels_a_mm) + 1, False, dtype=np.float32)
        starts = (starts - (low + high) / 2) * pixels_a_mm + _PANEL_PIXELS / 2
        for panel, (across, up, depth, towards) in zip(canvas, _VIEWS, strict=True):
            order = np.argsort(towards * starts[:, depth])
            columns, rows = (
                (starts[order, axis, None] + pixels_a_mm * steps[order, axis, None] * along).astype(np.int32)
                for axis in (across, up)
            )
            nearest = np.full(_PANEL_PIXELS**2, -1, np.int32)
            ranks = np.repeat(np.arange(len(order), dtype=np.int32), len(along))
            np.maximum.at(nearest, (rows * _PANEL_PIXELS + columns).ravel(), ranks)
            colours = np.abs(steps / lengths)[order] * np.linspace(80, 255, len(order))[:, None]
            panel[::-1] = np.vstack([colours, (0, 0, 0)]).astype(np.uint8)[nearest].reshape(panel.shape)
    Image.fromarray(np.hstack(list(canvas))).reduce(2).save(path)
    return path

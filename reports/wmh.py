"""Pictures of the WMH mask, and of the mixture that found it."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure as Drawing
from numpy.typing import NDArray

from smallvessel.reports.page import Figure, Published, Section
from smallvessel.reports.slices import AXIAL, GREEN, RED, YELLOW, Cut, cuts_through, mosaic
from smallvessel.reports.tract_chart import draw_tract_shares

_SLICES = 12
_TISSUES = (
    ("CSF", "#0072b2"),
    ("grey matter", "#009e73"),
    ("white matter", "#d55e00"),
    ("non-brain", "#999999"),
)


def sections(published: Published) -> list[Section]:
    names = ("desc-preproc_FLAIR", "label-WMH_mask", "desc-brain_mask")
    flair, wmh, brain = (published.volume(f"anat/{name}.nii.gz") for name in names)
    if flair is None or wmh is None or brain is None:
        return []
    view = {"focus": brain.data > 0, "window": (0.1, 1.9)}
    drawn, legend = {RED: wmh.data}, "WMH (red)"
    if excluded := published.volume("anat/desc-excluded_mask.nii.gz"):
        drawn[GREEN], legend = excluded.data, f"{legend} and excluded lesions (green)"
    cuts = _cuts(np.any(list(drawn.values()), 0), brain.data)
    figures = [
        Figure.of(mosaic(flair, cuts, outlines, **view), caption, photo=True)  # type: ignore[arg-type]
        for outlines, caption in (
            (drawn, f"{legend} over the FLAIR. From each twelfth of the brain, the slice with most."),
            ({}, "The same slices without outlines."),
        )
    ]
    if (infarcts := published.volume("anat/label-infarct_mask.nii.gz")) and infarcts.data.any():
        outlines = {RED: wmh.data, YELLOW: infarcts.data}
        drawing = mosaic(flair, _cuts_of_candidates(infarcts.data), outlines, **view)  # type: ignore[arg-type]
        figures.append(
            Figure.of(drawing, "Possible infarcts or tumours (yellow), and WMH (red).", photo=True)
        )
    if shares := published.details.get("wmh_tract_shares"):
        caption = (
            "The share of each tract that is WMH. Tracts overlap; n/a is one that was mostly not measured."
        )
        figures.append(Figure.of(draw_tract_shares(shares), caption))
    if mixture := published.details.get("mixture"):
        caption = (
            "The fitted mixture over the FLAIR's histogram. Solid lines are normal tissue, dashed outliers."
        )
        figures.append(Figure.of(_draw_mixture(mixture), caption))
    return [Section("White matter hyperintensities", figures=figures)]


def _cuts(wmh: NDArray, brain: NDArray) -> list[Cut]:
    area = brain.sum((0, 1))
    slices = np.flatnonzero(area > 0.25 * area.max())
    if not wmh.any():
        return cuts_through(brain, AXIAL, _SLICES)
    load = wmh.sum((0, 1))
    return [(AXIAL, int(slab[load[slab].argmax()])) for slab in np.array_split(slices, _SLICES) if slab.size]


def _cuts_of_candidates(infarcts: NDArray) -> list[Cut]:
    """Up to twelve of the slices that hold any. Candidates may lie far apart."""
    area = infarcts.sum((0, 1))
    slabs = np.array_split(np.flatnonzero(area), _SLICES)
    return [(AXIAL, int(slab[area[slab].argmax()])) for slab in slabs if slab.size]


def _draw_mixture(mixture: dict[str, Any]) -> Drawing:
    drawing = Drawing((9, 3), dpi=110)
    axes = drawing.add_axes((0.08, 0.17, 0.9, 0.8), yscale="log", ylim=(1e-3, 10))
    low, high = mixture["range"]
    edges = np.linspace(low, high, len(mixture["density"]) + 1)
    axes.stairs(mixture["density"], edges, fill=True, color="#dde3ea")
    fine = np.linspace(edges[0], edges[-1], 800)
    for tissue, outlier, mass, mean, spread in mixture["gaussians"]:
        name, colour = _TISSUES[tissue]
        curve = mass * np.exp(-0.5 * ((fine - mean) / spread) ** 2) / (spread * np.sqrt(2 * np.pi))
        axes.plot(fine, curve, "--" if outlier else "-", color=colour, label=None if outlier else name)
    lines = dict(zip(*axes.get_legend_handles_labels()[::-1], strict=True))
    axes.legend(lines.values(), lines, frameon=False, loc="upper left", ncols=2)
    ticks = np.array([0.1, 0.2, 0.5, 1, 1.5, 2, 3])
    axes.set_xticks(np.log(ticks), [f"{tick:g}" for tick in ticks])
    axes.set(xlabel="FLAIR intensity, as a multiple of normal white matter", ylabel="Density")
    return drawing

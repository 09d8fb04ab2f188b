"""A person's change: the aligned visits, the map of what changed, and the markers over time."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure as Drawing
from matplotlib.patches import Patch
from numpy.typing import NDArray

from smallvessel.algorithms.change.lesions import Change
from smallvessel.algorithms.image.volume import Volume
from smallvessel.reports.change_charts import draw_courses
from smallvessel.reports.page import Figure, Published, Section, Table
from smallvessel.reports.slices import AXIAL, Cut, mosaic
from smallvessel.resources.marker_definitions import PER_YEAR, describe

_Row = Mapping[str, Any]
_SLICES = 5
_WINDOW = (0.1, 1.9)
# Warm for gain and cold for loss, in hues that colour-blind readers can tell apart.
_COLOURS = {
    Change.STABLE: "#f5f0c8",
    Change.GROWN: "#ff9500",
    Change.NEW: "#ff2020",
    Change.SHRUNK: "#56d4ff",
    Change.VANISHED: "#2060ff",
    Change.CAVITATED: "#e060ff",
}
_TILES = {
    "wmh_gained_ml": "Gained, ml",
    "wmh_lost_ml": "Lost, ml",
    "wmh_detectable_ml": "Least detectable, ml",
    "new_lesion_count": "New lesions",
    "brain_change_percent": "Brain, %",
    "ventricle_change_ml": "Ventricles, ml",
    "years": "Years",
}
_NOT_SHOWN = ("participant_id", "from_session", "to_session", "successive", "harmonized")


def sections(subject: Published, visits: Mapping[str, Published]) -> list[Section]:
    rows = subject.details.get("pairs", [])
    found = [section for row in rows for section in _pair(row, visits[row["to_session"][4:]])]
    if drawing := draw_courses(rows, subject.details.get("years", {}), visits):
        caption = (
            "Grey: each visit measured by itself. Blue: measured across the aligned visits, which is less "
            "noisy; for WMH, the first visit's volume plus the net change."
        )
        found.append(Section("Markers over time", figures=[Figure.of(drawing, caption)]))
    return [*found, _table(rows)] if rows else found


def _title(row: _Row) -> str:
    return f"{row['from_session']} to {row['to_session']}"


def _pair(row: _Row, later: Published) -> Iterator[Section]:
    for space in ("halfway", "halfwaySinceFirst"):
        sidecar = later.path(f"anat/space-{space}_seg-change_dseg.json")
        if not sidecar or json.loads(sidecar.read_text("utf-8"))["FromSession"] != row["from_session"]:
            continue
        names = ("desc-earlier_FLAIR", "desc-later_FLAIR", "seg-change_dseg")
        before, after, labels = (later.volume(f"anat/space-{space}_{name}.nii.gz") for name in names)
        assert before and after and labels
        tiles = {label: row.get(column) for column, label in _TILES.items()}
        yield Section(_title(row), tiles=tiles, figures=_figures(row, before, after, labels.data))


def _figures(row: _Row, before: Volume, after: Volume, labels: NDArray) -> list[Figure]:
    brain = before.data > 0
    cuts = _cuts(labels, brain)

    def picture(image: Volume, caption: str, legend: bool = False) -> Figure:
        drawing = mosaic(image, cuts, focus=brain, window=_WINDOW, columns=_SLICES, margin_mm=2)
        return Figure.of(_with_legend(drawing) if legend else drawing, caption, photo=True)

    first = picture(
        before, f"{row['from_session']}, aligned and matched. The slices are those with most change."
    )
    second = picture(after, f"{row['to_session']}, likewise.")
    painted = picture(_painted(after, labels, cuts), f"What changed, over {row['to_session']}.", legend=True)
    caption = (
        "The two visits in turn. Only lesions should move: if the folds do too, the alignment has failed."
    )
    return [first, second, painted, replace(first, caption=caption, blink=second.source)]


def _cuts(labels: NDArray, brain: NDArray) -> list[Cut]:
    """From each fifth of the cerebrum, the slice with most change, or else with most WMH."""
    area = brain.sum((0, 1))
    interest = (labels > Change.STABLE).sum((0, 1)) + 0.01 * (labels > 0).sum((0, 1)) + 1e-6 * area
    slabs = np.array_split(np.flatnonzero(area > 0.45 * area.max()), _SLICES)
    return [(AXIAL, int(slab[interest[slab].argmax()])) for slab in slabs if slab.size]


def _painted(scan: Volume, labels: NDArray, cuts: list[Cut]) -> Volume:
    low, high = _WINDOW
    colours = np.zeros((*scan.shape, 3), np.float32)
    for _, at in cuts:
        plane = colours[:, :, at]
        plane[:] = ((scan.data[:, :, at, None] - low) / (high - low)).clip(0, 1) * 0.8
        for kind, colour in _COLOURS.items():
            plane[labels[:, :, at] == kind] = to_rgb(colour)
    return scan.with_data(colours)


def _with_legend(drawing: Drawing) -> Drawing:
    width, height = drawing.get_size_inches()
    drawing.set_size_inches(width, height + 0.35)
    drawing.subplots_adjust(bottom=0.35 / (height + 0.35))
    keys = [Patch(color=colour, label=kind.name.lower()) for kind, colour in _COLOURS.items()]
    drawing.legend(handles=keys, loc="lower center", ncols=len(keys), frameon=False, labelcolor="white")
    return drawing


def _table(rows: list[_Row]) -> Section:
    lines = []
    for name in rows[0]:
        if name not in _NOT_SHOWN and not name.endswith(PER_YEAR):
            entry = describe(name)
            lines.append([name, *(row[name] for row in rows), entry.get("Units", ""), entry["Description"]])
    caption = "The subject's change.tsv also has the rates a year."
    return Section(
        "Change", tables=[Table(["Marker", *map(_title, rows), "Units", "Meaning"], lines, caption)]
    )

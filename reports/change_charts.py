"""One person's markers over time."""

from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.figure import Figure as Drawing

from smallvessel.reports.page import Published
from smallvessel.resources.marker_definitions import headlines, in_defined_order, is_main

_Course = dict[str, float]  # by session label
_COLUMNS = 4
_ALONE, _ALIGNED = "#8a96a3", "#0072b2"


def draw_courses(
    rows: Sequence[Mapping[str, Any]], years: Mapping[str, float | None], visits: Mapping[str, Published]
) -> Drawing | None:
    """A panel for each marker of disease that two visits have. None if there is none."""
    alone: dict[str, _Course] = {}
    for label, visit in visits.items():
        for name, value in visit.markers.items():
            if (is_main(name) or name in headlines()) and isinstance(value, int | float):
                alone.setdefault(name, {})[label] = value
    aligned = _aligned_courses(rows)
    names = in_defined_order({name for found in (alone, aligned) for name in found if len(found[name]) > 1})
    if not names:
        return None
    times = {label: time for label in visits if (time := years.get(label)) is not None}
    dated = len(set(times.values())) == len(visits)
    places = {label: times[label] - min(times.values()) if dated else n for n, label in enumerate(visits)}
    height = -(-len(names) // _COLUMNS)
    drawing = Drawing((12, 2.1 * height), dpi=100, layout="constrained")
    for position, name in enumerate(names, 1):
        axes = drawing.add_subplot(height, _COLUMNS, position)
        for found, colour in ((alone, _ALONE), (aligned, _ALIGNED)):
            course = found.get(name, {})
            shown = [label for label in visits if label in course]
            axes.plot([places[at] for at in shown], [course[at] for at in shown], "o-", color=colour)
        axes.set_title(name, fontsize=10)
        axes.margins(0.1, 0.2)
        axes.ticklabel_format(axis="y", useOffset=False)
        axes.spines[["top", "right"]].set_visible(False)
        if dated:
            axes.set_xlabel("Years")
        else:
            axes.set_xticks(list(places.values()), [f"ses-{label}" for label in places])
    return drawing


def _aligned_courses(rows: Sequence[Mapping[str, Any]]) -> dict[str, _Course]:
    """Rows come in order of time. Each visit's value is from the first pair that leads to it."""
    courses: dict[str, _Course] = {}
    for row in rows:
        start, end = row["from_session"][4:], row["to_session"][4:]
        for name in (column.removesuffix("_from") for column in row if column.endswith("_from")):
            if None not in (values := (row[f"{name}_from"], row.get(f"{name}_to"))):
                courses[name] = dict(zip((start, end), values, strict=True)) | courses.get(name, {})
        steps: dict[str, tuple[Any, Any]] = {
            "wmh_volume_ml": (row.get("wmh_from_ml"), row.get("wmh_net_ml")),
            "brain_change_percent": (0, row.get("brain_change_percent")),
            "ventricle_change_ml": (0, row.get("ventricle_change_ml")),
        }
        for name, (first, step) in steps.items():
            if step is not None and start in (course := courses.setdefault(name, {start: first})):
                course.setdefault(end, course[start] + step)
    return courses

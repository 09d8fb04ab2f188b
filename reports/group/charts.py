"""The numbers behind the page's charts. group.js draws them.

A chart is a list of views. A view has a name, axis labels, lines of [x, y, SD or None], and points.
"""

from smallvessel.reports.group.data import Row, session_name, split
from smallvessel.resources.marker_definitions import describe

Views = list[Row]

_AXES = {"density": "density", "streamlines": "fewest streamlines"}
_AGREEMENTS = {
    "dice": "Dice of edges",
    "icc_nos": "ICC of streamline counts",
    "icc_degree": "ICC of degree",
    "icc_betweenness": "ICC of betweenness",
}
_CURVES = {
    "expected_volume_ml": "mean",
    "centile_5_ml": "5th centile",
    "centile_50_ml": "median",
    "centile_95_ml": "95th centile",
}


def marker_data(rows: list[Row], boxes: list[Row], record: Row) -> Row:
    """The usable sessions, column by column, and each marker's boxes."""
    usable, study = [row for row in rows if row["processing_status"] == "done"], record["study"]
    markers = [name for name in record["markers"] if any(row[name] is not None for row in usable)]
    markers.sort(key=lambda name: name not in record["main_markers"])
    summary = (
        "harmonized",
        "site",
        "group",
        "minimum",
        "lower_quartile",
        "median",
        "upper_quartile",
        "maximum",
    )
    by_marker = split(boxes, "marker")
    return {
        "sessions": [
            {
                "name": session_name(row),
                "report": row["report"],
                "harmonized": row["harmonized"],
                "site": row.get(study["site"]),
                "group": row.get(study["group"]),
                "age": row.get("age"),
                "flags": row["quality_flags"],
                "outliers": (row["outliers"] or "").split(","),
            }
            for row in usable
        ],
        "markers": [
            {
                "name": name,
                **describe(name),
                "values": [row[name] and float(f"{row[name]:.5g}") for row in usable],
                "boxes": [[box[column] for column in summary] for box in by_marker.get((name,), ())],
            }
            for name in markers
        ],
    }


def _variant(atlas: str, harmonized: bool) -> str:
    return atlas + ", harmonized" * harmonized


def _line(name: str, rows: list[Row], x: str, y: str) -> Row:
    points = [[row[x], row[y], row.get("sd")] for row in rows if row.get(y) is not None]
    return {"name": name, "points": sorted(points, key=lambda point: point[0])}


def consistency_views(summary: list[Row]) -> Views:
    views = []
    for (atlas, harmonized), rows in split(summary, "atlas", "harmonized").items():
        parts = split(rows, "method", "measure")
        for method, axis in _AXES.items():
            lines = [
                _line(name, parts.get((method, measure), []), "threshold", "mean")
                for measure, name in _AGREEMENTS.items()
            ]
            name = f"{_variant(atlas, harmonized)}, by {axis}"
            views.append({"name": name, "x": axis, "y": "agreement", "lines": lines})
    return views


def sweep_views(rows: list[Row], value: str, label: str = "{}") -> Views:
    """A view for each measure and method, with a line for each group; `label` names the y axis."""
    views = []
    drawn = [row for row in rows if row["method"] in _AXES and row["measure"] != "network_density"]
    drawn.sort(key=lambda row: row["measure"] != "global_efficiency_fa")
    for (atlas, harmonized, measure, method), part in split(
        drawn, "atlas", "harmonized", "measure", "method"
    ).items():
        lines = [
            _line(group, members, "threshold", value) for (group,), members in split(part, "group").items()
        ]
        name = f"{measure} by {_AXES[method]} ({_variant(atlas, harmonized)})"
        views.append({"name": name, "x": _AXES[method], "y": label.format(measure), "lines": lines})
    return views


def load_views(curves: list[Row], scores: list[Row], reports: dict[str, str | None]) -> Views:
    views = []
    for (group,), rows in split(curves, "group").items():
        view = {
            "name": group,
            "x": rows[0]["covariate"],
            "y": "WMH in template space (ml)",
            "lines": [
                _line(name, rows, "value", column)
                for column, name in _CURVES.items()
                if rows[0].get(column) is not None
            ],
            "points": [
                {
                    "x": row["value"],
                    "y": row["lesion_volume_ml"],
                    "name": session_name(row),
                    "report": reports.get(row["participant_id"]),
                }
                for row in scores
                if row["group"] in (None, group)
            ],
        }
        views.append(view)
    return views

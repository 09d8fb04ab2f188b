"""The numbers behind the page's charts. group.js draws them.

A chart is a list of views. A view has a name, axis labels, lines of [x, y, SD], and points.
"""

from urllib.parse import quote

from smallvessel.reports.group.colours import NEUTRAL
from smallvessel.reports.group.data import Row, session_name, split
from smallvessel.resources.marker_definitions import describe

Views = list[Row]

_AXES = {"density": "density", "streamlines": "fewest streamlines"}
# Lines that are no group's have dashes, and none of the groups' colours.
_AGREEMENTS = {
    "dice": ("Dice of edges", NEUTRAL, ""),
    "icc_nos": ("ICC of streamline counts", "#6a3d9a", "9 4"),
    "icc_degree": ("ICC of degree", "#8c510a", "2 3"),
    "icc_betweenness": ("ICC of betweenness", "#b2004d", "9 3 2 3"),
}
_CURVES = {
    "expected_volume_ml": ("mean", ""),
    "centile_5_ml": ("5th centile", "2 3"),
    "centile_50_ml": ("median", "9 4"),
    "centile_95_ml": ("95th centile", "9 3 2 3"),
}


def report_link(session: Row) -> str | None:
    """To the session's own chapter of its subject's report."""
    chapter = f"#{quote(session['session_id'])}" if session["session_id"] else ""
    return session["report"] and quote(session["report"]) + chapter


def _point(session: Row, record: Row) -> Row:
    group = session.get(record["study"]["group"])
    return {"name": session_name(session), "link": report_link(session), "group": group}


def marker_data(sessions: list[Row], record: Row) -> Row:
    """The usable sessions, and their markers column by column."""
    markers = [name for name in record["markers"] if any(row[name] is not None for row in sessions)]
    markers.sort(key=lambda name: name not in record["main_markers"])
    return {
        "sessions": [
            {
                **_point(row, record),
                "person": row["participant_id"],
                "harmonized": row["harmonized"],
                "site": row.get(record["study"]["site"]),
                "age": row.get("age"),
                "flags": row["quality_flags"],
                "outliers": (row["outliers"] or "").split(","),
            }
            for row in sessions
        ],
        "markers": [
            {
                "name": name,
                **describe(name),
                "values": [row[name] and float(f"{row[name]:.5g}") for row in sessions],
            }
            for name in markers
        ],
    }


def _variant(atlas: str, harmonized: bool) -> str:
    return atlas + ", harmonized" * harmonized


def _line(name: str, rows: list[Row], x: str, y: str, colour: str = NEUTRAL, dashes: str = "") -> Row:
    points = sorted([row[x], row[y], row.get("sd") or 0] for row in rows if row.get(y) is not None)
    return {"name": name, "points": points, "colour": colour, "dashes": dashes}


def consistency_views(summary: list[Row]) -> Views:
    views = []
    for (atlas, harmonized), rows in split(summary, "atlas", "harmonized").items():
        parts = split(rows, "method", "measure")
        for method, axis in _AXES.items():
            lines = [
                _line(name, parts.get((method, measure), []), "threshold", "mean", *look)
                for measure, (name, *look) in _AGREEMENTS.items()
            ]
            name = f"{_variant(atlas, harmonized)}, by {axis}"
            views.append({"name": name, "x": axis, "y": "agreement", "lines": lines})
    return views


def sweep_views(rows: list[Row], colours: dict[str, str], value: str) -> Views:
    """A view for each measure and method, with a line of `value` for each group."""
    label = "Cohen's d of {}" if value == "effect_size" else "{}"
    views = []
    drawn = [row for row in rows if row["method"] in _AXES and row["measure"] != "network_density"]
    drawn.sort(key=lambda row: row["measure"] != "global_efficiency_fa")
    for (atlas, harmonized, measure, method), part in split(
        drawn, "atlas", "harmonized", "measure", "method"
    ).items():
        lines = [
            _line(group, members, "threshold", value, colours.get(group, NEUTRAL))
            for (group,), members in split(part, "group").items()
        ]
        name = f"{measure} by {_AXES[method]} ({_variant(atlas, harmonized)})"
        views.append({"name": name, "x": _AXES[method], "y": label.format(measure), "lines": lines})
    return views


def load_views(curves: list[Row], scores: list[Row], sessions: list[Row], record: Row) -> Views:
    views, points = [], {session_name(row): _point(row, record) for row in sessions}
    for (group,), rows in split(curves, "group").items():
        view = {
            "name": group,
            "x": rows[0]["covariate"],
            "y": "WMH in template space (ml)",
            "lines": [
                _line(name, rows, "value", column, dashes=dashes)
                for column, (name, dashes) in _CURVES.items()
                if rows[0].get(column) is not None
            ],
            "points": [
                {"x": row["value"], "y": row["lesion_volume_ml"], **points[session_name(row)]}
                for row in scores
                if row["group"] in (None, group)
            ],
        }
        views.append(view)
    return views

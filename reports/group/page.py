"""group.html: one offline page, made from the files of `group/` alone."""

from collections.abc import Callable
from dataclasses import dataclass

from smallvessel.reports.group import charts
from smallvessel.reports.group.data import PublishedGroup, Row, read_rows, session_name
from smallvessel.reports.group.maps import lesion_frames, significance_picture
from smallvessel.reports.page import Figure, show, templates
from smallvessel.resources.group_definitions import describe_file

_MAX_ROWS = 200
_MAX_EDGES = 25
_MAX_MAPS = 16
_HIDDEN = {"sessions", "effect_kind", "t_map", "pfwe_map", "epsilon", "df_term", "sd"}
_LABELS = {"model", "atlas", "harmonized", "weight", "adjusted_for", "method", "threshold", "within_people"}
_OPEN = ("statistics/disease", "left_out", "statistics/model_markers")


@dataclass(frozen=True)
class _Listing:
    """A table's first rows, and the file that has them all."""

    title: str
    description: str
    file: str
    columns: list[str]
    rows: list[Row]
    total: int
    opened: bool


def render_group_page(published: PublishedGroup) -> str:
    def rows(name: str) -> list[Row]:
        return read_rows(published, name)

    def listing(name: str, choose: Callable[[list[Row]], list[Row]] = list) -> _Listing:
        every, about = rows(name), describe_file(f"{name}.tsv")
        shown = choose(every)[:_MAX_ROWS]
        shown = [_with_intervals(row) for row in shown]
        names = [column for column in (shown[0] if shown else ()) if column not in _HIDDEN]
        # What every row shares is said once, which keeps p in sight.
        shared = [
            column for column in names if column in _LABELS and len({row[column] for row in shown}) == 1
        ]
        said = [f"{column}: {show(shown[0][column])}" for column in shared if shown[0][column]]
        about["description"] += f" ({'; '.join(said)})" if said else ""
        columns = [column for column in names if column not in shared]
        return _Listing(
            about["title"], about["description"], f"{name}.tsv", columns, shown, len(every), name in _OPEN
        )

    def strongest(edges: list[Row]) -> list[Row]:
        return sorted(edges, key=lambda row: row["p"])[:_MAX_EDGES]

    def at_one_density(table: list[Row]) -> list[Row]:
        target = published.record["settings"]["sweep"]["group_density"]
        densities = [row["threshold"] for row in table if row["method"] == "density"]
        nearest = min(densities, key=lambda density: round(abs(density - target), 6), default=None)
        return [row for row in table if (row["method"], row["threshold"]) == ("density", nearest)]

    sessions, curves = rows("markers"), rows("lesions/lesion_curves")
    usable = [row for row in sessions if row["processing_status"] == "done"]
    doubtful = [row for row in usable if row["quality_flags"] or row["outliers"]]
    reports = {row["participant_id"]: row["report"] for row in sessions}
    data = {
        **charts.marker_data(sessions, rows("distributions"), published.record),
        "lesions": lesion_frames(published, curves),
        "charts": {
            "load": charts.load_views(curves, rows("lesions/lesion_scores"), reports),
            "consistency": charts.consistency_views(rows("networks/rescan_summary")),
            "sweep": charts.sweep_views(rows("networks/sweep_summary"), "mean"),
            "effects": charts.sweep_views(rows("networks/group_effects"), "effect_size", "Cohen's d of {}"),
        },
    }
    tiles = {
        "People": len({row["participant_id"] for row in usable}),
        "Sessions": len(set(map(session_name, usable))),
        "Sessions left out": len(set(map(session_name, sessions)) - set(map(session_name, usable))),
        "Flagged or outlying": len(set(map(session_name, doubtful))),
    }
    networks = [
        listing("networks/hubs", lambda nodes: [node for node in nodes if node["hub"]]),
        listing("networks/kept_removed", at_one_density),
        listing("networks/density_by_group"),
        listing("networks/time_by_group", at_one_density),
        listing("networks/site_differences"),
        listing("networks/detection"),
        listing("networks/disease_edges", strongest),
    ]
    statistics = [
        listing("statistics/model_markers"),
        listing("statistics/model_anova"),
        listing("statistics/model_edges", strongest),
        *map(listing, ("lesions/lesion_tests", "skeleton/skeleton_tests", "statistics/disease")),
        *map(listing, ("statistics/wmh_association", "statistics/sites", "skeleton/skeleton_sites")),
        listing("statistics/change"),
    ]
    return (
        templates()
        .get_template("group/group.html")
        .render(
            data=data,
            tiles=tiles,
            notes=published.record["notes"],
            doubtful=doubtful,
            left_out=listing("left_out"),
            networks=[table for table in networks if table.rows],
            statistics=[table for table in statistics if table.rows],
            maps=_maps(published),
            methods=published.text("methods.txt"),
            files=[name for name in published.record["files"] if not name.endswith(".json")],
        )
    )


def _with_intervals(row: Row) -> Row:
    """Each interval in one cell."""
    joined = {}
    for column, value in row.items():
        if column.endswith("ci_low"):
            high = row[column.replace("_low", "_high")]
            joined[column.removesuffix("_low")] = value and f"{show(value)} to {show(high)}"
        elif not column.endswith("ci_high"):
            joined[column] = value
    return joined


def _maps(published: PublishedGroup) -> list[Figure]:
    tests = [
        (name.partition("/")[0], row)
        for name in ("lesions/lesion_tests", "skeleton/skeleton_tests", "skeleton/skeleton_sites")
        for row in read_rows(published, name)
        if row["significant_positive"] + row["significant_negative"]
    ]
    figures = []
    for folder, row in tests[:_MAX_MAPS]:
        what = f"Skeleton {row['parameter'].upper()}" if "parameter" in row else "Lesion masks"
        caption = (
            f"{what}{', harmonized' * bool(row.get('harmonized'))}: {row['term']}"
            f"{' in ' + row['model'] if 'model' in row else ''}. Corrected p ≤ 0.05 in "
            f"{row['significant_positive']:.0f} voxels with positive t (red) and "
            f"{row['significant_negative']:.0f} with negative t (blue); the other tested voxels are green."
        )
        t, p = (published.volume(f"{folder}/{row[column]}") for column in ("t_map", "pfwe_map"))
        figures.append(Figure(significance_picture(t, p), caption))
    return figures

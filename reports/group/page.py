"""group.html: one offline page, made from the files of `group/` alone."""

import base64
from collections.abc import Callable, Collection
from dataclasses import dataclass, field

from smallvessel.reports.group import charts
from smallvessel.reports.group.colours import NEUTRAL, group_colours
from smallvessel.reports.group.data import (
    PublishedGroup,
    Row,
    model_number,
    read_rows,
    read_sessions,
    session_name,
    split,
)
from smallvessel.reports.group.listings import Listing, listing, omissions
from smallvessel.reports.group.maps import as_jpeg, lesion_frames, significant_maps
from smallvessel.reports.page import templates

_MAX_EDGES = 25


@dataclass(frozen=True)
class _Result:
    """A table, under the figures that show it."""

    table: Listing
    figures: list[Row] = field(default_factory=list)
    opened: bool = False


class _Results:
    def __init__(self, published: PublishedGroup) -> None:
        self._published = published
        self._figures = read_rows(published, "figures/figures")

    def figures(self, *names: str) -> list[Row]:
        """Those of group/figures/ that have one of these names, with or without further entities."""
        return [
            row | {"picture": _embedded(self._published.text(f"figures/{row['figure']}.svg"))}
            for name in names
            for row in self._figures
            if f"{row['figure']}_".startswith(f"{name}_")
        ]

    def of(
        self,
        name: str,
        choose: Callable[[list[Row]], list[Row]] = list,
        figures: Collection[str] = (),
        opened: bool = False,
        **layout: Collection[str],
    ) -> list[_Result]:
        """The one result, or none if there is nothing to show."""
        every = read_rows(self._published, name)
        if not (rows := choose(every)):
            return []
        return [_Result(listing(name, rows, len(every), **layout), self.figures(*figures), opened)]

    def of_models(self) -> list[_Result]:
        def figures(model: str) -> list[Row]:
            number = model_number(self._published, model)
            return self.figures(f"forest_model-{number}", f"scatter_model-{number}")

        name = "statistics/model_markers"
        return [
            _Result(listing(name, rows), figures(model) if self._figures else [], True)
            for (model,), rows in split(read_rows(self._published, name), "model").items()
        ]

    def of_markers(self) -> list[_Result]:
        main = self._published.record["main_markers"]

        def chief_first(rows: list[Row]) -> list[Row]:
            return sorted(rows, key=lambda row: (row["marker"] not in main, row.get("site", "all") != "all"))

        by_group = self.of(
            "statistics/change_by_group",
            chief_first,
            ["trajectories"],
            True,
            over=["site", "group"],
            hidden=["sd", "years", "baseline"],
        )
        return [
            *self.of("table1", opened=True),
            *self.of_models(),
            *self.of("statistics/model_anova"),
            *self.of("statistics/model_random"),
            *self.of("statistics/model_tracts", _strongest, ["forest_tracts"], over=["measure", "term"]),
            *self.of(
                "statistics/disease",
                chief_first,
                ["forest_disease"],
                True,
                over=["group", "site"],
                hidden=["term"],
            ),
            *by_group,
            *self.of("statistics/change", chief_first, [] if by_group else ["trajectories"], not by_group),
            *self.of("statistics/sample_sizes", over=["group", "slowing_percent"]),
            *self.of("statistics/wmh_association", chief_first, ["scatter_wmh"], over=["site", "term"]),
            *self.of("statistics/sites"),
            *self.of("statistics/combat"),
        ]

    def of_maps(self) -> list[_Result]:
        names = (
            "lesions/lesion_tests",
            "skeleton/skeleton_tests",
            "skeleton/skeleton_sites",
            "whole_brain/whole_brain_sites",
        )
        tests = [result for name in names for result in self.of(name, hidden=["peak_x", "peak_y", "peak_z"])]
        return (
            self.of("lesions/lesion_growth", figures=["lesions_growth"], opened=True, hidden=["map"]) + tests
        )

    def of_networks(self) -> list[_Result]:
        def at_one_density(table: list[Row]) -> list[Row]:
            target = self._published.record["settings"]["sweep"]["group_density"]
            densities = [row["threshold"] for row in table if row["method"] == "density"]
            nearest = min(densities, key=lambda density: round(abs(density - target), 6), default=None)
            return [row for row in table if (row["method"], row["threshold"]) == ("density", nearest)]

        return [
            *self.of("statistics/model_edges", _strongest, over=["term"]),
            *self.of("networks/disease_edges", _strongest, over=["group", "site"]),
            *self.of("networks/detection"),
            *self.of("networks/hubs", lambda nodes: [node for node in nodes if node["hub"]]),
            *self.of("networks/kept_removed", at_one_density),
            *self.of("networks/density_by_group", over=["group"]),
            *self.of("networks/time_by_group", at_one_density, over=["grouping"]),
            *self.of("networks/site_differences", over=["site_a", "site_b"]),
        ]


def render_group_page(published: PublishedGroup) -> str:
    def rows(name: str) -> list[Row]:
        return read_rows(published, name)

    usable, curves, colours = (
        read_sessions(published),
        rows("lesions/lesion_curves"),
        group_colours(published),
    )
    doubtful = [row for row in usable if row["quality_flags"] or row["outliers"]]
    data = {
        **charts.marker_data(usable, published.record),
        "colours": list(colours.items()),
        "neutral": NEUTRAL,
        "lesions": lesion_frames(published, curves),
        "charts": {
            "load": charts.load_views(curves, rows("lesions/lesion_scores"), usable, published.record),
            "consistency": charts.consistency_views(rows("networks/rescan_summary")),
            "sweep": charts.sweep_views(rows("networks/sweep_summary"), colours, "mean"),
            "effects": charts.sweep_views(effects := rows("networks/group_effects"), colours, "effect_size"),
        },
    }
    left_out, results = omissions(rows("left_out")), _Results(published)
    flow = rows("flow")
    tiles = {
        "People": len({row["participant_id"] for row in usable}),
        "Sessions": len(set(map(session_name, usable))),
        "Sessions left out": sum(int(row["sessions"]) for row in flow if row["stage"] == "left out"),
        "Flagged or outlying": len(set(map(session_name, doubtful))),
    }
    if not flow:  # the results of a version that wrote none
        del tiles["Sessions left out"]
    notes = published.record["notes"]
    return (
        templates()
        .get_template("group/group.html")
        .render(
            data=data,
            tiles=tiles,
            alarms=[note for note in notes if note.startswith("--sloppy")],
            notes=notes,
            doubtful=[row | {"link": charts.report_link(row)} for row in doubtful],
            flow=results.figures("flow"),
            left_out=_Result(listing("left_out", left_out), opened=True),
            cohort=results.of("protocols", opened=True, over=["setting"])
            + results.of("statistics/rater_agreement"),
            results=results.of_markers(),
            map_tests=results.of_maps(),
            maps=[(as_jpeg(found.picture), found) for found in significant_maps(published)],
            networks=results.of_networks(),
            effect_warnings=list(dict.fromkeys(filter(None, (row.get("warning") for row in effects)))),
            methods=published.text("methods.txt"),
            files=[name for name in published.record["files"] if not name.endswith(".json")],
        )
    )


def _strongest(tests: list[Row]) -> list[Row]:
    return sorted(tests, key=lambda row: 1 if row["p"] is None else row["p"])[:_MAX_EDGES]


def _embedded(svg: str) -> str:
    return f"data:image/svg+xml;base64,{base64.b64encode(svg.encode()).decode()}"

"""People's trajectories and adjusted scatter plots, with a panel for each marker."""

from collections.abc import Iterable, Sequence
from textwrap import fill

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from smallvessel.reports.group.colours import NEUTRAL
from smallvessel.reports.group.data import Row, split
from smallvessel.reports.group.drawing import clipped, is_crowded, panels, with_units


def trajectory_plot(changes: dict[str, list[Row]], means: Sequence[Row], colours: dict[str, str]) -> Figure:
    """`changes` has the rows of change.tsv by marker, each with its `group`; `means` are groups' rates.

    Time is in years where nearly all have a date or an age, and else in sessions.
    """
    figure, axes = panels(len(changes), _legend(changes, colours))
    for plot, (marker, rows) in zip(axes, changes.items(), strict=True):
        timed = [row for row in rows if row["change_per_year"] is not None]
        in_years = len(timed) >= len(rows) / 2
        people = list(split(timed if in_years else rows, "participant_id").values())
        lines = [
            [(0, later[0]["before"])]
            + [(row["years"] if in_years else at, row["after"]) for at, row in enumerate(later, start=1)]
            for later in people
        ]
        tints = [colours.get(later[0]["group"], NEUTRAL) for later in people]
        alpha = float(np.clip(4 / np.sqrt(len(people)), 0.1, 0.6))
        plot.add_collection(
            LineCollection(
                lines, colors=tints, linewidths=0.7, alpha=alpha, rasterized=is_crowded(len(lines))
            )
        )
        plot.autoscale_view()
        for mean in (mean for mean in means if in_years and mean["marker"] == marker):
            ends = mean["baseline"] + mean["change_per_year"] * np.array([0, mean["years"]])
            halo = [withStroke(linewidth=4.5, foreground="white")]
            colour = colours.get(mean["group"], NEUTRAL)
            plot.plot([0, mean["years"]], ends, color=colour, linewidth=2.5, path_effects=halo)
        if not in_years:
            plot.set_xticks(range(max(map(len, lines))))
        plot.set(
            xlabel=f"{'Years' if in_years else 'Sessions'} since first session", ylabel=with_units(marker)
        )
    return figure


def scatter_plot(points: dict[str, list[Row]], colours: dict[str, str], warning: str | None) -> Figure:
    """`points` has the rows of a table of adjusted points by outcome."""
    figure, axes = panels(len(points), _legend(points, colours), fill(warning or "", 95))
    for plot, (marker, rows) in zip(axes, points.items(), strict=True):
        across = _place_levels(plot, rows, colours) if rows[0]["level"] else _place_numbers(plot, rows)
        plot.scatter(
            across,
            [row["adjusted"] for row in rows],
            s=float(np.clip(1500 / len(rows), 3, 16)),
            c=[colours.get(row["group"], NEUTRAL) for row in rows],
            alpha=0.65,
            linewidths=0,
            rasterized=is_crowded(len(rows)),
        )
        plot.set(xlabel=clipped(rows[0]["term"], 36), ylabel=with_units(marker))
    return figure


def _place_numbers(plot: Axes, rows: list[Row]) -> list[float]:
    ordered = sorted((row["predictor"], row["fitted"]) for row in rows)
    plot.plot(*np.transpose([ordered[0], ordered[-1]]), color="black", linewidth=1.5)
    return [row["predictor"] for row in rows]


def _place_levels(plot: Axes, rows: list[Row], groups: Iterable[str]) -> list[float]:
    fitted = {row["level"]: row["fitted"] for row in rows}
    means = {level: fitted[level] for level in (*groups, *sorted(fitted)) if level in fitted}
    places = {level: at for at, level in enumerate(means)}
    middles = np.arange(len(means))
    plot.hlines(list(means.values()), middles - 0.35, middles + 0.35, color="black", linewidth=1.5)
    plot.set_xticks(middles, [clipped(level, max(32 // len(means), 3)) for level in means])
    return [places[row["level"]] + 0.5 * ((at * 0.618034 + 0.5) % 1 - 0.5) for at, row in enumerate(rows)]


def _legend(rows: dict[str, list[Row]], colours: dict[str, str]) -> dict[str, str]:
    present = {row["group"] for own in rows.values() for row in own}
    legend = {name: colour for name, colour in colours.items() if name in present}
    return legend | ({"n/a": NEUTRAL} if legend and None in present else {})

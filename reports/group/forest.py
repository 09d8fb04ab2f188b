"""Forest plots: effect sizes or ratios with their intervals, under headings."""

from collections.abc import Sequence
from dataclasses import dataclass
from textwrap import fill

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from smallvessel.reports.group.data import Row
from smallvessel.reports.group.drawing import LINE, WIDTH, clipped

_PLOT = (0.33, 0.66)  # its left and right edge, as shares of the width


@dataclass(frozen=True)
class Block:
    """`rows` are a table's, by their labels."""

    heading: str
    rows: dict[str, Row]
    colour: str


def forest_plot(blocks: Sequence[Block], axis: str, ratios: bool = False) -> Figure:
    """Each row's `effect_size` with its interval and `p_fdr`. A row's `warning` becomes a footnote."""
    warned = dict.fromkeys(row.get("warning") for block in blocks for row in block.rows.values())
    footnote = "\n".join(fill(f"† {warning}", 95) for warning in warned if warning)
    lines = sum(len(block.rows) + 1.3 * bool(block.heading) for block in blocks)
    above, below = 0.3, 0.55 + LINE * len(footnote.splitlines())
    height = above + LINE * lines + below
    figure = Figure((WIDTH, height))
    axes = figure.add_axes((_PLOT[0], below / height, _PLOT[1] - _PLOT[0], LINE * lines / height))

    def write(
        across: float, line: float, text: str, weight: str = "normal", backed: bool = False, size: float = 9
    ) -> None:
        up = (below + LINE * (lines - line)) / height
        ground = {"facecolor": "white", "edgecolor": "none", "pad": 1} if backed else None
        figure.text(across, up, text, va="center", weight=weight, bbox=ground, size=size)

    write(_PLOT[1] + 0.015, -0.8, "Effect [95% CI]", "bold")
    write(0.905, -0.8, "p (FDR)", "bold")
    line, longest = 0.5, max(len(label) for block in blocks for label in block.rows)
    label_size = float(np.clip(250 / longest, 6.5, 9))
    for block in blocks:
        if block.heading:
            write(0.01, line + 0.3, clipped(block.heading, 80), "bold", backed=True)
            line += 1.3
        for label, row in block.rows.items():
            effect, low, high = row["effect_size"], row["effect_ci_low"], row["effect_ci_high"]
            axes.plot([low, high], [line, line], color=block.colour, linewidth=1.2)
            axes.plot(effect, line, "s", color=block.colour, markersize=4.5)
            write(0.025, line, clipped(label, 40) + " †" * bool(row.get("warning")), size=label_size)
            write(_PLOT[1] + 0.015, line, "{} [{}, {}]".format(*map(_number, (effect, low, high))))
            write(0.905, line, _p_value(row["p_fdr"]))
            line += 1
    axes.axvline(1 if ratios else 0, color="0.6", linewidth=0.8, zorder=0)
    if ratios:
        axes.set_xscale("log")
        decades = np.ptp(np.log10(axes.get_xlim()))
        spaced = LogLocator(subs=(1, 2, 5) if decades < 2 else (1,), numticks=5)
        axes.xaxis.set_major_locator(MaxNLocator(4) if decades < 0.8 else spaced)
        axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.3g}"))
        axes.xaxis.set_minor_formatter(NullFormatter())
    else:
        axes.xaxis.set_major_locator(MaxNLocator(5))
    axes.set(ylim=(lines, 0), yticks=[], xlabel=axis)
    axes.spines["left"].set_visible(False)
    figure.text(0.01, 0.06 / height, footnote, va="bottom")
    return figure


def _number(value: float) -> str:
    return (f"{value:z.2f}" if abs(value) < 10 else f"{value:.3g}").replace("-", "−")


def _p_value(p: float | None) -> str:
    return "n/a" if p is None else "<0.001" if p < 0.001 else f"{p:.3f}"

"""The flow chart of who was left out and why, from flow.tsv."""

from collections.abc import Sequence
from textwrap import wrap

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from smallvessel.reports.group.data import Row, split
from smallvessel.reports.group.drawing import LINE, WIDTH, clipped

_MAIN, _SIDE = (0.05, 3.3), (2.3, WIDTH - 0.05)  # the boxes' edges, in inches
_STEM, _GAP, _LETTER, _MOST_LINES = 1.6, 0.2, 0.074, 20
_HEADINGS = {
    "cohort": "In the dataset or its table",
    "left out": "Left out",
    "analysed": "With usable results",
    "left out in part": "Left out of some analyses",
    "measured": "In the analyses of",
}


def flow_chart(rows: Sequence[Row]) -> Figure:
    stages = {stage: own for (stage,), own in split(rows, "stage").items()}
    figure = Figure()
    axes, top, stem_top = figure.add_axes((0, 0, 1, 1)), 0.05, None
    for stage in (stage for stage in _HEADINGS if stage in stages):
        aside = stage.startswith("left out")
        left, right = _SIDE if aside else _MAIN
        bottom = _box(axes, left, right, top, _HEADINGS[stage], stages[stage])
        if aside:
            _arrow(axes, (_STEM, (top + bottom) / 2), (left, (top + bottom) / 2))
        else:
            if stem_top:
                _arrow(axes, (_STEM, stem_top), (_STEM, top))
            stem_top = bottom
        top = bottom + _GAP
    height = top - _GAP + 0.05
    figure.set_size_inches(WIDTH, height)
    axes.set(xlim=(0, WIDTH), ylim=(height, 0))
    axes.set_axis_off()
    return figure


def _box(axes: Axes, left: float, right: float, top: float, heading: str, rows: Sequence[Row]) -> float:
    """Draw it, and give its bottom."""
    texts = [f"{clipped(row['part'], 90)}: {_counts(row)}" if row["part"] else _counts(row) for row in rows]
    if len(texts) > _MOST_LINES:
        texts[_MOST_LINES:] = [f"and {len(texts) - _MOST_LINES} more in flow.tsv"]
    room = int((right - left - 0.2) / _LETTER)
    lines = [heading, *(line for text in texts for line in wrap(text, room, subsequent_indent="\xa0" * 3))]
    bottom = top + LINE * len(lines) + 0.14
    axes.add_patch(Rectangle((left, top), right - left, bottom - top, fill=False, linewidth=0.8))
    for at, line in enumerate(lines):
        weight = "normal" if at else "bold"
        axes.text(left + 0.1, top + 0.07 + LINE * (at + 0.5), line, va="center", weight=weight)
    return bottom


def _counts(row: Row) -> str:
    counts = ((row["people"], "person", "people"), (row["sessions"], "session", "sessions"))
    said = [f"{count:,.0f}\xa0{one if count == 1 else many}" for count, one, many in counts if count]
    return ", ".join(said) or "nobody"


def _arrow(axes: Axes, start: tuple[float, float], end: tuple[float, float]) -> None:
    look = {"arrowstyle": "-|>", "color": "black", "linewidth": 0.8, "shrinkA": 0, "shrinkB": 0}
    axes.annotate("", end, start, arrowprops=look)

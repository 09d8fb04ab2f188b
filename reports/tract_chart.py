"""The share of each tract that is WMH, as bars to the left and right of the midline."""

from collections.abc import Mapping

from matplotlib.figure import Figure as Drawing
from matplotlib.ticker import FuncFormatter

# By a name's ending: where a bar starts, in its own lengths, and its colour.
_SIDES = {"_L": (-1.0, "#0072b2"), "_R": (0.0, "#d55e00"), "": (-0.5, "#777777")}


def draw_tract_shares(shares: Mapping[str, float | None]) -> Drawing:
    """A row for each pair of tracts, the most affected on top. A commissure's bar lies across the midline."""
    rows: dict[str, dict[str, float | None]] = {}
    for name, share in shares.items():
        side = name[-2:] if name[-2:] in _SIDES else ""
        rows.setdefault(name.removesuffix(side).replace("_", " "), {})[side] = share
    names = sorted(rows, key=lambda name: max(share or 0 for share in rows[name].values()))
    widest = 100 * max(0.01, *(share or 0 for share in shares.values()))
    drawing = Drawing((9, 7), dpi=100)
    axes = drawing.add_axes(
        (0.32, 0.07, 0.66, 0.92), xlim=(-1.2 * widest, 1.2 * widest), ylim=(-1, len(names))
    )
    for row, name in enumerate(names):
        for side, share in rows[name].items():
            (start, colour), percent = _SIDES[side], 100 * (share or 0)
            axes.barh(row, percent, left=start * percent, color=colour)
            if share is None or percent >= 0.05:
                at, align = (-percent, "right") if side == "_L" else ((start + 1) * percent, "left")
                text = " n/a " if share is None else f" {percent:.1f} "
                axes.text(at, row, text, ha=align, va="center", fontsize=7)
    axes.axvline(0, color="black", linewidth=0.5)
    axes.set_yticks(range(len(names)), names, fontsize=8)
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{abs(value):g}"))
    axes.set_xlabel("Left  ←  WMH, % of the tract  →  Right")
    return drawing

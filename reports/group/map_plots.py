"""The cohort's maps as figures, with their slices' heights, sides and colours named."""

from collections.abc import Sequence
from textwrap import fill

from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from numpy.typing import NDArray

from smallvessel.reports.group import maps
from smallvessel.reports.group.drawing import LINE, WIDTH, clipped


def probability_plot(pictures: maps.LesionPictures, group: str) -> Figure:
    rows = [
        (f"{clipped(row['covariate'], 40)} {row['value']:.3g}: {row['expected_volume_ml']:.3g} ml", picture)
        for row, picture in pictures.of(group)
    ]
    return scaled_plot(rows, pictures.top, "Probability of WMH")


def scaled_plot(rows: Sequence[tuple[str, NDArray]], top: float, label: str) -> Figure:
    """Titled pictures over one colour scale."""
    figure = _strips(rows, maps.HEIGHTS_MM, below=0.65)
    bar = figure.add_axes((0.3, 0.45 / figure.get_figheight(), 0.4, 0.12 / figure.get_figheight()))
    scale = ScalarMappable(Normalize(0, top), maps.PROBABILITY_COLOURS)
    figure.colorbar(scale, bar, orientation="horizontal", label=label)
    return figure


def significance_plot(found: maps.SignificantMap) -> Figure:
    footnote = fill(found.warning or "", 95)
    room = LINE * len(footnote.splitlines())
    figure = _strips([("", found.picture)], found.heights, below=0.32 + room)
    names = {"p ≤ 0.05, t > 0": maps.POSITIVE, "p ≤ 0.05, t < 0": maps.NEGATIVE, "Tested": maps.TESTED}
    marks = [Patch(color=colour, label=name) for name, colour in names.items()]
    place = (0.5, room / figure.get_figheight())
    figure.legend(handles=marks, loc="lower center", bbox_to_anchor=place, ncols=3, borderaxespad=0.2)
    figure.text(0.01, 0.04 / figure.get_figheight(), footnote, va="bottom")
    return figure


def _strips(rows: Sequence[tuple[str, NDArray]], heights: Sequence[float], below: float) -> Figure:
    """Rows of slices, each under its title, with `below` inches left free."""
    tall, wide = rows[0][1].shape[:2]
    strip, title = WIDTH * tall / wide, LINE * bool(rows[0][0])
    height = len(rows) * (strip + title) + LINE + below
    figure = Figure((WIDTH, height))
    for at, (name, picture) in enumerate(rows, start=1):
        bottom = height - at * (strip + title)
        axes = figure.add_axes((0, bottom / height, 1, strip / height))
        axes.imshow(picture, interpolation="none", aspect="auto")
        axes.set_axis_off()
        figure.text(0.005, (bottom + strip + title / 2) / height, name, va="center")
        for across, side, edge in ((0.005, "L", "left"), (0.995, "R", "right")):
            axes.text(across, 0.97, side, color="white", ha=edge, va="top", transform=axes.transAxes)
    for at, z in enumerate(heights):
        label = f"z = {z:z.0f}".replace("-", "−")
        figure.text((at + 0.5) / len(heights), (below + LINE / 2) / height, label, ha="center", va="center")
    return figure

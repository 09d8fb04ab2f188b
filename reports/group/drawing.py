"""What the figures for a paper share: their size, their type, and how they are saved."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from smallvessel.resources.marker_definitions import describe

WIDTH = 6.7  # inches: two columns of a journal
LINE = 0.19  # of text, in inches
DPI = 300
_MANY_MARKS = 2000  # more are a picture within the SVG, which would else be slow to open
_STYLE = {
    "font.size": 9,
    "font.sans-serif": ["DejaVu Sans", "Verdana", "Arial"],
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.limits": (-3, 5),
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "text.parse_math": False,  # users' names may hold dollar signs
    "svg.fonttype": "none",  # so that the text can be edited
    "svg.hashsalt": "smallvessel",  # or the ids would differ from run to run
}


@dataclass(frozen=True)
class Drawing:
    """`name` is that of its files, and `source` of the table or map that has its numbers."""

    name: str
    figure: Figure
    caption: str
    source: str

    def save(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.figure.savefig(folder / f"{self.name}.svg", dpi=DPI, metadata={"Date": None})
        self.figure.savefig(folder / f"{self.name}.png", dpi=DPI, pil_kwargs={"compress_level": 3})


@contextmanager
def paper_style() -> Iterator[None]:
    """Figures are made and saved within this, whatever the user's matplotlibrc says."""
    with style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield


def panels(count: int, legend: dict[str, str], footnote: str = "") -> tuple[Figure, list[Axes]]:
    """A grid of plots, under a legend of colours by name."""
    columns = 1 if count == 1 else 2
    rows, each = -(-count // columns), 3.4 if count == 1 else 2.4
    above, below = LINE * 1.2 * -(-len(legend) // 3) + 0.3, LINE * (footnote.count("\n") + 1) * bool(footnote)
    height = above + rows * each + below
    figure = Figure((WIDTH, height))
    across = WIDTH / columns
    axes = [
        figure.add_axes(
            (
                (at % columns * across + 0.8) / WIDTH,
                (height - above - (at // columns + 1) * each + 0.5) / height,
                (across - 0.95) / WIDTH,
                (each - 0.75) / height,
            )
        )
        for at in range(count)
    ]
    if legend:
        marks = [Line2D([], [], color=colour, marker="o", linestyle="") for colour in legend.values()]
        figure.legend(marks, [clipped(name, 24) for name in legend], loc="upper center", ncols=3)
    figure.text(0.01, 0.06 / height, footnote, va="bottom")
    return figure, axes


def is_crowded(marks: int) -> bool:
    return marks > _MANY_MARKS


def with_units(marker: str) -> str:
    units = describe(marker).get("Units", "").replace("^2", "²")
    return clipped(marker, 30) + (f" ({units})" if units and not marker.endswith("_ml") else "")


def clipped(text: str, most: int) -> str:
    """Cut in the middle, since names that begin alike differ at the end, as in a side."""
    end = most // 3
    return text if len(text) <= most else f"{text[: most - end - 1]}…{text[len(text) - end :]}"

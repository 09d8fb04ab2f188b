"""The pieces of a report, and their HTML. A page is one file that needs no network."""

import base64
import io
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

from jinja2 import Environment, FileSystemLoader, StrictUndefined
from markupsafe import Markup

if TYPE_CHECKING:
    from smallvessel.algorithms.image.volume import Volume
    from smallvessel.algorithms.image.warp import Warp


class Published(Protocol):
    """A session's finished derivatives. Names are as published, such as "anat/desc-brain_mask.nii.gz"."""

    markers: dict[str, Any]
    details: dict[str, Any]

    def path(self, name: str) -> Path | None: ...

    def volume(self, name: str) -> "Volume | None": ...

    def warp(self, name: str) -> "Warp | None": ...


@dataclass(frozen=True)
class Figure:
    source: str  # a data URI
    caption: str
    blink: str = ""  # a second picture, shown in turn with the first

    @classmethod
    def of(cls, drawing: Any, caption: str, photo: bool = False) -> "Figure":
        """From a Matplotlib figure. `photo` packs scans more tightly than line art can bear."""
        picture = io.BytesIO()
        kind, options = ("jpeg", {"quality": 88, "subsampling": 0}) if photo else ("png", {})
        drawing.savefig(picture, format=kind, pil_kwargs=options)
        return cls(f"data:image/{kind};base64,{base64.b64encode(picture.getvalue()).decode()}", caption)


@dataclass(frozen=True)
class Table:
    columns: Sequence[str]
    rows: Sequence[Sequence[Any]]
    caption: str = ""


@dataclass(frozen=True)
class Section:
    """All text is escaped."""

    title: str
    paragraphs: Sequence[str] = ()
    figures: Sequence[Figure] = ()
    tables: Sequence[Table] = ()
    warnings: Sequence[str] = ()
    notes: Sequence[str] = ()
    tiles: dict[str, Any] = field(default_factory=dict)  # headline numbers by their label


def show(value: Any) -> str:
    """A table cell: four significant digits, and n/a for what is missing."""
    if value is None or value != value:
        return "n/a"
    if isinstance(value, float):
        return f"{value:.0f}" if 1000 <= abs(value) < 1e7 else f"{value:.4g}"
    return str(value)


@cache
def templates() -> Environment:
    """Jinja's view of reports/, escaping by default. `templates/style.css` is every page's style."""
    environment = Environment(
        loader=FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["show"] = show
    return environment


def render_sections(sections: Sequence[Section]) -> str:
    return templates().get_template("templates/sections.html").render(sections=sections)


def render_page(title: str, chapters: dict[str, str]) -> str:
    """A whole page. `chapters` holds the result of `render_sections` under each heading."""
    safe = {heading: Markup(html) for heading, html in chapters.items()}
    return templates().get_template("templates/page.html").render(title=title, chapters=safe)

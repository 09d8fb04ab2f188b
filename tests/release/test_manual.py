"""The manual's links lead somewhere, and the README quotes the validation page."""

import re
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def anchors(page: Path) -> set[str]:
    headings = re.findall(r"^#+ (.+)$", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_a_file_and_a_heading(page):
    broken = []
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", page.read_text()):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert not broken


def test_the_headline_figures_are_in_the_sections_that_they_link_to():
    sections = re.split(r"^(?=## )", (ROOT / "docs/validation.md").read_text(), flags=re.MULTILINE)
    row = r"^\| \[[^]]+\]\(docs/validation.md#([\w-]+)\)[^|]*\|([^|]+)\|$"
    rows = re.findall(row, (ROOT / "README.md").read_text(), re.MULTILINE)
    assert rows
    for anchor, result in rows:
        heading = re.compile(rf"^#+ {anchor.replace('-', '[ ,-]+')}$", re.MULTILINE | re.IGNORECASE)
        section = next(filter(heading.search, sections))
        assert figures(result) <= figures(section)


def test_the_tutorial_says_what_to_do_about_each_flag():
    flags = tomllib.loads((ROOT / "resources/flags.toml").read_text())
    first_cells = "".join(re.findall(r"^\|[^|]+", (ROOT / "docs/tutorial.md").read_text(), re.MULTILINE))
    assert not [flag for own in flags.values() for flag in own if f"`{flag}`" not in first_cells]


def figures(text: str) -> set[str]:
    return set(re.findall(r"(?<![\w.])\d+(?:\.\d+)?", text))

import json
import re
import runpy
import tomllib
from pathlib import Path

import yaml

from smallvessel.pipelines.cli import parse_arguments

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())
FOLDERS = PROJECT["tool"]["setuptools"]["package-dir"].values()


def test_the_wheel_has_every_package():
    folders = {path.relative_to(ROOT) for name in FOLDERS for path in (ROOT / name).glob("**/")}
    found = {path for path in folders if not any(part.startswith((".", "__")) for part in path.parts)}
    assert {".".join(["smallvessel", *path.parts]).removesuffix(".api") for path in found} == set(
        PROJECT["tool"]["setuptools"]["packages"]
    )


def test_both_containers_get_all_that_the_build_reads():
    needed = {*FOLDERS, "pyproject.toml", PROJECT["project"]["readme"], *PROJECT["project"]["license-files"]}
    assert set(re.findall(r"^!(\S+)", (ROOT / ".dockerignore").read_text(), re.MULTILINE)) == needed
    assert set(re.findall(r"(\S+) /opt/source/\1\n", (ROOT / "Apptainer.def").read_text())) == needed


def test_the_citation_is_of_this_version():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text())
    assert [citation[key] for key in ("version", "license")] == [
        PROJECT["project"][key] for key in ("version", "license")
    ]


def test_the_boutiques_descriptor_is_that_of_the_parser():
    made = runpy.run_path(str(ROOT / "scripts/build_boutiques.py"))["descriptor"]()
    assert json.loads((ROOT / "boutiques.json").read_text()) == made, "Run: python scripts/build_boutiques.py"
    for entry in made["inputs"][3:]:
        if entry["type"] in ("Flag", "Number") or "value-choices" in entry:
            value = (
                [] if entry["type"] == "Flag" else entry.get("value-choices", [entry.get("minimum", 1)])[:1]
            )
            words = ["bids", "out", "group", entry["command-line-flag"], *map(str, value)]
            assert entry["id"] in parse_arguments(words).flags

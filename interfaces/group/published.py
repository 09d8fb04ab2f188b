"""The group level's files as the page and the figures read them, in `group/` or still in the work folder."""

import csv
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from smallvessel.algorithms.errors import MissingInputError
from smallvessel.algorithms.image.volume import Volume
from smallvessel.algorithms.stats.formula import parse_formula
from smallvessel.interfaces.group.analysis import RESULTS_FOLDER
from smallvessel.interfaces.group.cohort import DONE, STATUS, Cohort, main_markers
from smallvessel.interfaces.io.images import load_volume
from smallvessel.interfaces.io.tables import read_json, read_table, require_file
from smallvessel.interfaces.publishing.records import read_versioned

RECORD = "provenance.json"


@dataclass
class GroupFiles:
    """What `reports.group.data.PublishedGroup` asks for. `paths` says where each name under group/ lies."""

    record: dict[str, Any]
    paths: Mapping[str, Path]

    @classmethod
    def published(cls, folder: Path) -> "GroupFiles":
        record = read_versioned(folder / RECORD) if (folder / RECORD).exists() else {}
        if not record.get("complete"):
            raise MissingInputError("there are no group results", "Run the group level in full", folder)
        return cls(record, {name: folder / name for name in record["files"]})

    @cached_property
    def groups(self) -> list[str]:
        study = self.record["study"]
        names = {row[study["group"]] for row in self.usable_sessions()} if study["group"] else set()
        labels = {name[name.startswith(("'=", "'+", "'-", "'@")) :] for name in names - {"n/a"}}
        return sorted(labels, key=lambda name: (name != study["control"], name))

    def table(self, name: str) -> list[dict[str, str]]:
        return read_table(path) if (path := self.paths.get(f"{name}.tsv")) else []

    def usable_sessions(self) -> Iterator[dict[str, str]]:
        """Line by line, since a biobank's table has half a million people who were never scanned."""
        with require_file(self.paths["markers.tsv"]).open(encoding="utf-8-sig") as lines:
            header = next(csv.reader(lines, delimiter="\t"))
            rows = csv.DictReader((line for line in lines if f"\t{DONE}\t" in line), header, delimiter="\t")
            yield from (row for row in rows if row[STATUS] == DONE)

    def volume(self, name: str) -> Volume:
        return load_volume(self.paths[name], series=True)

    def text(self, name: str) -> str:
        return require_file(self.paths[name]).read_text("utf-8")


def describe_study(cohort: Cohort, formulas: Iterable[str]) -> dict[str, Any]:
    """The part of the record that says what the tables' columns mean."""
    markers = cohort.numeric_markers
    return {
        "study": vars(cohort.study),
        "markers": markers,
        "main_markers": main_markers(markers),
        "models": [str(parse_formula(text)) for text in formulas],
    }


def files_of_outcomes(outcomes: Iterable[str]) -> dict[str, Path]:
    """Where the analyses left each file."""
    return {
        name: Path(outcome).parent / RESULTS_FOLDER / name
        for outcome in outcomes
        for name in read_json(outcome)["files"]
    }

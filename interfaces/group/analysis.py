"""The base of the group level's analyses: each fills a folder that is laid out as `group/` is."""

import shutil
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import Any, ClassVar

from nipype.interfaces.base import File, TraitedSpec

from smallvessel.algorithms.stats.study import Omissions
from smallvessel.interfaces.base import Step, StepInputs
from smallvessel.interfaces.group.cohort import Cohort, Row
from smallvessel.interfaces.io.files import write_json, write_text
from smallvessel.interfaces.io.replacement import checksum
from smallvessel.interfaces.io.tables import format_tsv

RESULTS_FOLDER = "results"


@dataclass
class Results:
    """What an analysis found, what it left out, and its sentences for the methods paragraph."""

    folder: Path
    tables: dict[str, list[Row]] = field(default_factory=dict)
    omissions: Omissions = field(default_factory=Omissions)
    methods: list[str] = field(default_factory=list)
    endings: dict[str, str] = field(default_factory=dict)  # by table, further lines that are already TSV

    def add(self, table: str, rows: list[Row], method: str = "", /, **leading: Any) -> None:
        """Add rows, after the `leading` columns, to a table named by its path without `.tsv`."""
        if rows:
            self.tables.setdefault(table, []).extend(leading | row for row in rows)
            if method and method not in self.methods:
                self.methods.append(method)


class AnalysisInputs(StepInputs):
    cohort = File(exists=True, mandatory=True, desc="a Cohort as JSON")


class AnalysisOutputs(TraitedSpec):
    outcome = File(desc="the files written beside it, what was left out, and the methods")


class Analysis(Step):
    """Subclasses implement `analyse`. Data that it refuses as a whole are recorded under `title`."""

    input_spec: ClassVar[type] = AnalysisInputs
    output_spec: ClassVar[type] = AnalysisOutputs
    revision: ClassVar[int] = 6
    title: ClassVar[str]
    lists_unscanned: ClassVar[bool] = False

    def analyse(self, cohort: Cohort, results: Results) -> None:
        raise NotImplementedError

    def compute(self, folder: Path) -> dict[str, Any]:
        results = Results(folder / RESULTS_FOLDER)
        shutil.rmtree(results.folder, ignore_errors=True)
        results.folder.mkdir()
        with results.omissions.attempt(self.title):
            self.analyse(Cohort.load(self.inputs.cohort, self.lists_unscanned), results)
        for name, rows in results.tables.items():
            columns = list(dict.fromkeys(chain.from_iterable(rows)))
            if name not in results.endings:
                columns.sort(key=lambda column: column == "warning")
            write_text(
                results.folder / f"{name}.tsv", format_tsv(rows, columns) + results.endings.get(name, "")
            )
        files = {
            path.relative_to(results.folder).as_posix(): checksum(path)
            for path in sorted(results.folder.rglob("*"))
            if path.is_file()
        }
        outcome = {"files": files, "left_out": results.omissions.rows, "methods": results.methods}
        return {"outcome": write_json(folder / "outcome.json", outcome)}

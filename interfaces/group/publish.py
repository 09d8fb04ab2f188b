"""Moving the analyses' results into `group/`, with their sidecars, and writing group.html from them."""

import shutil
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, InputMultiObject, TraitedSpec, traits

from smallvessel.algorithms.errors import MissingInputError
from smallvessel.algorithms.image.volume import Volume
from smallvessel.interfaces.base import Step
from smallvessel.interfaces.group.analysis import RESULTS_FOLDER, AnalysisInputs
from smallvessel.interfaces.group.cohort import Cohort, main_markers
from smallvessel.interfaces.io.files import atomic_path, write_json, write_text
from smallvessel.interfaces.io.images import load_volume
from smallvessel.interfaces.io.tables import read_json, read_table, write_tsv
from smallvessel.interfaces.publishing.records import FORMAT_VERSION, read_versioned
from smallvessel.reports.group.page import render_group_page
from smallvessel.resources.group_definitions import describe_column, describe_file
from smallvessel.resources.marker_definitions import describe

GROUP_FOLDER = "group"
_RECORD = "provenance.json"


class _PublishInputs(AnalysisInputs):
    outcomes = InputMultiObject(File(exists=True), mandatory=True)
    output_dir = traits.Str(mandatory=True)


class _PublishOutputs(TraitedSpec):
    report = File()


class PublishGroup(Step):
    """Replace the earlier run's files, and no others; `settings` is the GroupSettings."""

    input_spec = _PublishInputs
    output_spec = _PublishOutputs

    def compute(self, folder: Path) -> dict[str, Any]:
        cohort, target = Cohort.load(self.inputs.cohort), Path(self.inputs.output_dir, GROUP_FOLDER)
        outcomes = {Path(path).parent / RESULTS_FOLDER: read_json(path) for path in self.inputs.outcomes}
        sources = {name: place / name for place, outcome in outcomes.items() for name in outcome["files"]}
        left_out = [row for outcome in outcomes.values() for row in outcome["left_out"]]
        left_out += [{"analysis": name, "reason": "--skip-analyses"} for name in self.inputs.settings.skip]
        sources["left_out.tsv"] = write_tsv(folder / "left_out.tsv", left_out, ["analysis", "part", "reason"])
        methods = [f"Analyses were run with smallvessel {version('smallvessel')}.", *cohort.methods]
        methods += [sentence for outcome in outcomes.values() for sentence in outcome["methods"]]
        sources["methods.txt"] = write_text(folder / "methods.txt", " ".join(dict.fromkeys(methods)) + "\n")
        for name in [name for name in sources if name.endswith((".tsv", ".nii.gz"))]:
            sidecar = name.removesuffix(".gz").rpartition(".")[0] + ".json"
            sources[sidecar] = write_json(
                folder / "sidecars" / sidecar, _sidecar(name, sources[name], cohort)
            )

        _withdraw(target)
        record = {
            "format_version": FORMAT_VERSION,
            "complete": False,
            "settings": self.inputs.settings,
            "study": cohort.study,
            "markers": cohort.numeric_markers,
            "main_markers": main_markers(cohort.numeric_markers),
            "notes": cohort.notes,
            "files": sorted(sources),
        }
        write_json(target / _RECORD, record)  # first, so that a run cut short can be cleared away
        for name, source in sources.items():
            with atomic_path(target / name) as partial:
                shutil.copyfile(source, partial)
        write_json(target / _RECORD, record | {"complete": True})
        return {"report": write_report(target.parent)}


def _withdraw(target: Path) -> None:
    if not (target / _RECORD).exists():
        return
    (target.parent / "group.html").unlink(missing_ok=True)
    for name in read_versioned(target / _RECORD).get("files", ()):
        if (target / name).resolve().is_relative_to(target.resolve()):
            (target / name).unlink(missing_ok=True)
    for folder in target.iterdir():
        if folder.name in ("lesions", "networks", "skeleton", "statistics") and not any(folder.iterdir()):
            folder.rmdir()


def _sidecar(name: str, path: Path, cohort: Cohort) -> dict[str, Any]:
    """What the file is, and for a table what each column is."""
    sidecar: dict[str, Any] = {"Description": describe_file(name)["description"]}
    if name.endswith(".tsv") and not name.endswith(".dense.tsv"):
        with path.open(encoding="utf-8") as table:
            columns = table.readline().rstrip("\n").split("\t")
        for column in columns:
            if name == "markers.tsv" and column in cohort.covariates:
                sidecar[column] = {"Description": "From participants.tsv or the sessions tables."}
            else:
                sidecar[column] = describe_column(column) or describe(column)
    return sidecar | {
        "Sources": ["bids:raw:participants.tsv", "bids::sub-*"],
        "Provenance": f"group/{_RECORD}",
    }


class _PublishedGroup:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.record = read_versioned(folder / _RECORD) if (folder / _RECORD).exists() else {}
        if not self.record.get("complete"):
            raise MissingInputError("there are no group results", "Run the group level in full", folder)

    def table(self, name: str) -> Iterator[dict[str, str]]:
        if f"{name}.tsv" in self.record["files"]:
            yield from read_table(self._folder / f"{name}.tsv")

    def volume(self, name: str) -> Volume:
        return load_volume(self._folder / name, series=True)

    def text(self, name: str) -> str:
        return (self._folder / name).read_text("utf-8")


def write_report(output_dir: Path) -> Path:
    """group.html, from `group/` alone."""
    return write_text(
        output_dir / "group.html", render_group_page(_PublishedGroup(output_dir / GROUP_FOLDER))
    )

"""Moving the analyses' results into `group/`, with their sidecars, and writing group.html from them."""

import csv
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, InputMultiObject, TraitedSpec, traits

from smallvessel.algorithms.errors import OutputError
from smallvessel.interfaces.base import Step
from smallvessel.interfaces.group.analysis import AnalysisInputs
from smallvessel.interfaces.group.cohort import Cohort
from smallvessel.interfaces.group.published import RECORD, GroupFiles, describe_study, files_of_outcomes
from smallvessel.interfaces.io.files import PARTIAL_PREFIX, plain, write_json, write_text
from smallvessel.interfaces.io.replacement import checksum, free_name, replace_files
from smallvessel.interfaces.io.tables import read_json, write_tsv
from smallvessel.interfaces.publishing.records import FORMAT_VERSION, DamagedRecordError, read_versioned
from smallvessel.reports.group.page import render_group_page
from smallvessel.resources.group_definitions import describe_column, describe_file
from smallvessel.resources.marker_definitions import describe, pipeline_of

GROUP_FOLDER = "group"
_PAGE = "group.html"
_PUBLISHING_SECONDS = 60  # a file dated this much later than its record has been edited
_PAGE_MARK = "<title>Group report · smallvessel</title>".encode()


class _PublishInputs(AnalysisInputs):
    outcomes = InputMultiObject(File(exists=True), mandatory=True)
    output_dir = traits.Str(mandatory=True)


class _PublishOutputs(TraitedSpec):
    report = File()


class PublishGroup(Step):
    """Replace the earlier run's files and no others, whole or not at all; `settings` is a GroupSettings."""

    input_spec = _PublishInputs
    output_spec = _PublishOutputs
    revision = 2

    def compute(self, folder: Path) -> dict[str, Any]:
        cohort, target = Cohort.load(self.inputs.cohort), Path(self.inputs.output_dir, GROUP_FOLDER)
        outcomes, sources = (
            list(map(read_json, self.inputs.outcomes)),
            files_of_outcomes(self.inputs.outcomes),
        )
        left_out = [row for outcome in outcomes for row in outcome["left_out"]]
        left_out += [{"analysis": name, "reason": "--skip-analyses"} for name in self.inputs.settings.skip]
        sources["left_out.tsv"] = write_tsv(folder / "left_out.tsv", left_out, ["analysis", "part", "reason"])
        methods = [f"Analyses were run with smallvessel {version('smallvessel')}.", *cohort.methods]
        methods += [sentence for outcome in outcomes for sentence in outcome["methods"]]
        sources["methods.txt"] = write_text(folder / "methods.txt", " ".join(dict.fromkeys(methods)) + "\n")
        for name in [name for name in sources if name.endswith((".tsv", ".nii.gz"))]:
            sidecar = name.removesuffix(".gz").rpartition(".")[0] + ".json"
            sources[sidecar] = write_json(
                folder / "sidecars" / sidecar, _sidecar(name, sources[name], cohort)
            )
        checksums = {name: checksum(sources[name]) for name in sorted(sources)}
        ours, theirs = _in_the_way(target, checksums)
        kept = {path: free_name(path) for path in theirs}
        record = {
            "format_version": FORMAT_VERSION,
            "complete": True,
            "settings": plain(self.inputs.settings),
            **describe_study(cohort, self.inputs.settings.models.formulas),
            "notes": cohort.notes,
            "files": list(checksums),
            "checksums": checksums,
            "kept": [path.relative_to(target.parent).as_posix() for path in kept.values()],
        }
        page = write_text(folder / _PAGE, render_group_page(GroupFiles(record, sources)))
        # The page and the record go first and come last, so a run that is killed leaves no mixture.
        new = {target / name: source for name, source in sources.items()}
        new |= {target / RECORD: write_json(folder / RECORD, record), target.parent / _PAGE: page}
        try:
            replace_files(ours, kept, new)
        except OSError as error:
            cause = f"it cannot be written ({error.strerror})"
            raise OutputError(
                cause, "Make room or change its permissions", error.filename or target
            ) from None
        _tidy(target, {path.parent for path in (*ours, *new)})
        return {"report": target.parent / _PAGE}


def _in_the_way(target: Path, new: dict[str, str]) -> tuple[list[Path], list[Path]]:
    """Our own earlier files, and the user's: those that we did not write, or that were edited since."""
    page, record = target.parent / _PAGE, {}
    with suppress(DamagedRecordError):
        record = read_versioned(target / RECORD) if (target / RECORD).is_file() else {}
    earlier = [name for name in record.get("files", ()) if ".." not in name and not Path(name).is_absolute()]
    checksums = record.get("checksums")

    def is_ours(name: str) -> bool:
        if not (target / name).is_file():
            return False
        if name in earlier and checksums is None:  # a record from before they were kept
            return (target / name).stat().st_mtime < (target / RECORD).stat().st_mtime + _PUBLISHING_SECONDS
        return checksum(target / name) in (new.get(name), (checksums or {}).get(name))

    owned = {page: _is_our_page(page), target / RECORD: bool(earlier)}
    owned |= {target / name: is_ours(name) for name in (*earlier, *new)}
    present = [path for path in owned if path.exists()]
    return [path for path in present if owned[path]], [path for path in present if not owned[path]]


def _is_our_page(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as page:
        return _PAGE_MARK in page.read(1000)


def _tidy(target: Path, folders: set[Path]) -> None:
    """Clear away what a killed run left, and the folders of analyses that no longer ran."""
    for folder in sorted(folders - {target.parent}, reverse=True):
        with suppress(OSError):
            for path in folder.glob(f"{PARTIAL_PREFIX}*"):
                path.unlink()
            folder.rmdir()


def _sidecar(name: str, path: Path, cohort: Cohort) -> dict[str, Any]:
    """What the file is, and for a table what each column is."""
    sidecar: dict[str, Any] = {"Description": describe_file(name)["description"]}
    if name.endswith(".tsv") and not name.endswith(".dense.tsv"):
        with path.open(encoding="utf-8") as table:
            columns = next(csv.reader(table, delimiter="\t"))
        for column in columns:
            if name in ("markers.tsv", "visit_pairs.tsv") and column in cohort.covariates:
                sidecar[column] = {"Description": "From participants.tsv or the sessions tables."}
            elif name == "table1.tsv" and column not in ("characteristic", "summary"):
                sidecar[column] = {"Description": "The summary in that group; all is everyone."}
            elif name in ("markers.tsv", "visit_pairs.tsv") and pipeline_of(column):
                sidecar[column] = describe(column)
            else:
                sidecar[column] = describe_column(column) or describe(column)
    return sidecar | {
        "Sources": ["bids:raw:participants.tsv", "bids::sub-*"],
        "Provenance": f"group/{RECORD}",
    }


def write_report(output_dir: Path) -> Path:
    """group.html, from `group/` alone."""
    page, text = output_dir / _PAGE, render_group_page(GroupFiles.published(output_dir / GROUP_FOLDER))
    if page.exists() and not _is_our_page(page):
        page.rename(free_name(page))
    return write_text(page, text)

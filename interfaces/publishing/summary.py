"""A session's last step: its markers table and its chapter of the report, from the published parts alone."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from nipype.interfaces.base import DynamicTraitedSpec, File, TraitedSpec, traits
from nipype.interfaces.io import add_traits

from smallvessel.algorithms.image.volume import Volume
from smallvessel.algorithms.image.warp import Warp
from smallvessel.interfaces.base import Step, StepInputs
from smallvessel.interfaces.io.files import write_text
from smallvessel.interfaces.io.images import load_compact, load_warp
from smallvessel.interfaces.publishing.marker_tables import gather, table_findings, write_table
from smallvessel.interfaces.publishing.records import SessionFolder
from smallvessel.reports.page import render_sections
from smallvessel.reports.session import sections_module, session_sections, visits_sections


@dataclass
class PublishedFiles:
    """What `reports.page.Published` asks for."""

    folder: SessionFolder
    markers: dict[str, Any]
    details: dict[str, Any]

    def path(self, name: str) -> Path | None:
        return self.folder.find(name)

    def volume(self, name: str) -> Volume | None:
        return load_compact(path, series=True) if (path := self.path(name)) else None

    def warp(self, name: str) -> Warp | None:
        return load_warp(path) if (path := self.path(name)) else None


class _ChapterInputs(DynamicTraitedSpec, StepInputs):
    part_count = traits.Int(mandatory=True, desc="the number of record_0, record_1, ... to wait for")


class _ChapterOutputs(TraitedSpec):
    chapter = File(exists=True, desc="HTML, for reports.page.render_page")


class _Chapter(Step):
    output_spec = _ChapterOutputs

    def __init__(self, **inputs: Any) -> None:
        super().__init__(**inputs)
        add_traits(self.inputs, [f"record_{n}" for n in range(self.inputs.part_count)])


class _SummaryInputs(_ChapterInputs):
    folder = traits.Instance(SessionFolder, mandatory=True)
    pipelines = traits.Dict(mandatory=True, desc="for each, in order, whether it can be harmonized")
    without = traits.List(traits.Str, usedefault=True, desc="keys of results that have failed")


class Summarize(_Chapter):
    input_spec = _SummaryInputs

    def __init__(self, **inputs: Any) -> None:
        super().__init__(**inputs)
        for name in self.inputs.pipelines:  # imported once here, and not in every worker
            sections_module(name)

    def compute(self, folder: Path) -> dict[str, Any]:
        session: SessionFolder = self.inputs.folder
        parts = [p for p in session.parts().values() if p.provenance.key not in self.inputs.without]
        tables = table_findings(parts, self.inputs.pipelines)
        plain, everything = tables[False], gather(parts, self.inputs.pipelines)
        sections = session_sections(
            {part.provenance.pipeline for part in parts},
            PublishedFiles(session, plain.markers, plain.details),
            PublishedFiles(session, everything.markers, everything.details) if True in tables else None,
            everything.flags,
            everything.notes,
            everything.methods,
        )
        chapter = write_text(folder / "chapter.html", render_sections(sections))
        for path in (session.markers_file(True), session.markers_file(True).with_suffix(".json")):
            path.unlink(missing_ok=True)
        for harmonized, findings in tables.items():
            write_table(session, harmonized, findings, parts)
        return {"chapter": chapter}


class _VisitsInputs(_ChapterInputs):
    pipeline = traits.Str(mandatory=True)
    visits = traits.List(traits.Instance(SessionFolder), mandatory=True, desc="in order of time")


class SummarizeVisits(_Chapter):
    """The chapter of a pipeline that runs on a subject."""

    input_spec = _VisitsInputs

    def compute(self, folder: Path) -> dict[str, Any]:
        visits: list[SessionFolder] = self.inputs.visits
        top = replace(visits[0], session=None)
        own = {
            at: [
                p
                for p in replace(at, across_visits=True).parts().values()
                if p.provenance.pipeline == self.inputs.pipeline
            ]
            for at in (top, *visits)
        }
        published = {}
        for at in own:
            plain = [part for part in at.parts().values() if not part.provenance.harmonized]
            findings = gather([*plain, *own[at]])
            published[at.session] = PublishedFiles(at, findings.markers, findings.details)
        found = gather(part for parts in own.values() for part in parts)
        subject = published.pop(None)
        sections = visits_sections(
            self.inputs.pipeline, subject, published, found.flags, found.notes, found.methods
        )
        return {"chapter": write_text(folder / "chapter.html", render_sections(sections))}

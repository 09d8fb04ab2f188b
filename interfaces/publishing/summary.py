"""A session's last step: its markers table and its chapter of the report, from the published parts alone."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nipype.interfaces.base import DynamicTraitedSpec, File, TraitedSpec, traits
from nipype.interfaces.io import add_traits

from smallvessel.algorithms.image.volume import Volume
from smallvessel.algorithms.image.warp import Warp
from smallvessel.interfaces.base import Step, StepInputs
from smallvessel.interfaces.io.files import write_json, write_text
from smallvessel.interfaces.io.images import load_volume, load_warp
from smallvessel.interfaces.io.tables import write_tsv
from smallvessel.interfaces.publishing.findings import Findings
from smallvessel.interfaces.publishing.records import FORMAT_VERSION, Part, SessionFolder
from smallvessel.reports.page import render_sections
from smallvessel.reports.session import session_sections
from smallvessel.resources.marker_definitions import describe, in_defined_order

_PIPELINE_ORDER = ("anatomy", "wmh", "diffusion", "connectome")
_SLOPPY = "It was run with --sloppy, whose coarse settings are for trials only."


@dataclass
class PublishedFiles:
    """What `reports.page.Published` asks for."""

    folder: SessionFolder
    markers: dict[str, Any]
    details: dict[str, Any]

    def path(self, name: str) -> Path | None:
        return self.folder.find(name)

    def volume(self, name: str) -> Volume | None:
        return load_volume(path, series=True) if (path := self.path(name)) else None

    def warp(self, name: str) -> Warp | None:
        return load_warp(path) if (path := self.path(name)) else None


def gather(parts: Iterable[Part]) -> Findings:
    """The findings of several parts, in the order in which they ran."""
    ordered = sorted(
        parts, key=lambda p: (p.provenance.harmonized, _PIPELINE_ORDER.index(p.provenance.pipeline))
    )
    findings = Findings.merge(
        found for part in ordered for found in (Findings(notes=part.provenance.notes), part.findings)
    )
    if any(part.provenance.sloppy for part in ordered):
        findings.flags["sloppy"] = _SLOPPY
    return findings


class _SummaryInputs(DynamicTraitedSpec, StepInputs):
    folder = traits.Instance(SessionFolder, mandatory=True)
    part_count = traits.Int(mandatory=True, desc="the number of record_0, record_1, ... to wait for")


class _SummaryOutputs(TraitedSpec):
    chapter = File(exists=True, desc="HTML, for reports.page.render_page")


class Summarize(Step):
    input_spec = _SummaryInputs
    output_spec = _SummaryOutputs

    def __init__(self, **inputs: Any) -> None:
        super().__init__(**inputs)
        add_traits(self.inputs, [f"record_{n}" for n in range(self.inputs.part_count)])

    def compute(self, folder: Path) -> dict[str, Any]:
        session: SessionFolder = self.inputs.folder
        parts = list(session.parts().values())
        plain, everything = gather(p for p in parts if not p.provenance.harmonized), gather(parts)
        harmonized = any(part.provenance.harmonized for part in parts)
        sections = session_sections(
            PublishedFiles(session, plain.markers, plain.details),
            PublishedFiles(session, everything.markers, everything.details) if harmonized else None,
            everything.flags,
            everything.notes,
            everything.methods,
        )
        chapter = write_text(folder / "chapter.html", render_sections(sections))
        if harmonized:
            # A plain connectome from an earlier run must not pass for a harmonized one.
            redone = {part.provenance.pipeline for part in parts if part.provenance.harmonized}
            kept = [p for p in parts if p.provenance.pipeline in ("anatomy", "wmh", *redone)]
            _write_markers(session, gather(kept), parts, harmonized=True)
        _write_markers(session, plain, parts, harmonized=False)
        return {"chapter": chapter}


def _write_markers(session: SessionFolder, findings: Findings, parts: list[Part], harmonized: bool) -> None:
    row = {
        "participant_id": f"sub-{session.subject}",
        "session_id": session.session and f"ses-{session.session}",
        "harmonized": harmonized,
        "quality_flags": ",".join(sorted(findings.flags)),
        **findings.markers,
    }
    columns = in_defined_order(row)
    sidecar = {
        **{column: describe(column) for column in columns},
        "Sources": sorted({f"bids:raw:{source}" for part in parts for source in part.provenance.inputs}),
        "QualityFlags": findings.flags,
        "Notes": findings.notes,
        "format_version": FORMAT_VERSION,
    }
    write_json(session.markers_file(harmonized).with_suffix(".json"), sidecar)
    write_tsv(session.markers_file(harmonized), [row], columns)

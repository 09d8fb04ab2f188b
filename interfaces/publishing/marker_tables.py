"""A session's markers.tsv, which is made from the records of its parts and can be held against them."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from smallvessel.algorithms.errors import InputError
from smallvessel.interfaces.io.files import ends_with, write_json
from smallvessel.interfaces.io.tables import format_tsv, read_table, read_text, write_tsv
from smallvessel.interfaces.publishing.findings import Findings
from smallvessel.interfaces.publishing.records import FORMAT_VERSION, Part, SessionFolder
from smallvessel.resources.marker_definitions import describe, in_defined_order

_SLOPPY = "It was run with --sloppy, whose coarse settings are for trials only."


def gather(parts: Iterable[Part], order: Iterable[str] = ()) -> Findings:
    """The findings of several parts, the harmonized ones last, and otherwise by `order` of pipelines."""
    rank = {name: position for position, name in enumerate(order)}
    ordered = sorted(
        parts, key=lambda p: (p.provenance.harmonized, rank.get(p.provenance.pipeline, len(rank)))
    )
    findings = Findings.merge(
        found for part in ordered for found in (Findings(notes=part.provenance.notes), part.findings)
    )
    if any(part.provenance.sloppy for part in ordered):
        findings.flags["sloppy"] = _SLOPPY
    return findings


def table_findings(parts: Sequence[Part], harmonizable: Mapping[str, bool]) -> dict[bool, Findings]:
    """What each of a session's tables holds, by whether it is the harmonized one."""
    tables = {}
    if redone := {part.provenance.pipeline for part in parts if part.provenance.harmonized}:
        # A plain connectome from an earlier run must not pass for a harmonized one.
        kept = [
            p for p in parts if p.provenance.pipeline in redone or not harmonizable[p.provenance.pipeline]
        ]
        tables[True] = gather(kept, harmonizable)
    tables[False] = gather((part for part in parts if not part.provenance.harmonized), harmonizable)
    return tables


def write_table(session: SessionFolder, harmonized: bool, findings: Findings, parts: Sequence[Part]) -> None:
    row = _row(session, harmonized, findings)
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


def altered_table(session: SessionFolder, harmonized: bool, findings: Findings | None) -> Path | None:
    """The table or its sidecar, if it is gone, cut short or edited. An edit shows only beside `findings`."""
    table = session.markers_file(harmonized)
    try:
        rows, text = read_table(table), read_text(table)
    except InputError:
        return table
    if len(rows) != 1 or not text.endswith("\n"):
        return table
    if findings is None:
        return None
    row = _row(session, harmonized, findings)
    if set(rows[0]) != set(row) or format_tsv([row], list(rows[0])) != text:
        return table
    return None if ends_with(table.with_suffix(".json"), "\n}") else table.with_suffix(".json")


def _row(session: SessionFolder, harmonized: bool, findings: Findings) -> dict[str, Any]:
    return {
        "participant_id": f"sub-{session.subject}",
        "session_id": session.session and f"ses-{session.session}",
        "harmonized": harmonized,
        "quality_flags": ",".join(sorted(findings.flags)),
        **findings.markers,
    }

"""The one rule for whether published results are current. Every level, and `status`, asks it."""

import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from smallvessel.interfaces.io.files import ends_with
from smallvessel.interfaces.io.stamps import has_changed
from smallvessel.interfaces.publishing.marker_tables import altered_table, table_findings
from smallvessel.interfaces.publishing.records import Part, Provenance, SessionFolder
from smallvessel.pipelines.dataset.inventory import unseen_change
from smallvessel.pipelines.state.remembered import locate
from smallvessel.workflows.registry import PIPELINES, harmonizable, with_dependents


@dataclass(frozen=True)
class Wanted:
    """What results are held against. A setting or a revision that it does not name may be any."""

    bids_dir: Path | None = None
    derivatives: tuple[Path, ...] = ()  # where else the user's masks may now be
    options: Mapping[str, str] = field(default_factory=dict)  # digests, by result key
    revisions: Mapping[str, int] = field(default_factory=dict)  # by step
    visits: str | None = None  # their digest, for a pipeline that runs on a subject


def why_stale(
    folder: SessionFolder, part: Part, wanted: Wanted, graph: Provenance | None = None
) -> str | None:
    """A sentence, or None if the part is current.

    `graph` is what the part would be made from now. Where a run has built one it has the last word, since
    it knows which of the settings and scans each step really reads.
    """
    made = part.provenance
    if not part.finished:
        return "Its run was stopped or killed."
    for path in folder.altered_files(part):
        how = "was edited or damaged" if path.exists() else "is gone"
        return f"{path.name}, of its {made.key} results, {how}."
    if graph and graph.nodes == made.nodes:
        return None
    revisions = graph.revisions if graph else wanted.revisions
    if reason := _changed_input(folder, made, wanted):
        return reason
    if made.options != (graph.options if graph else wanted.options.get(made.key, made.options)):
        return f"Its {made.key} results come from other settings than were last asked for."
    if older := [step for step, number in made.revisions.items() if revisions.get(step, number) != number]:
        return f"Its {made.key} results come from another version of the step {older[0]}."
    if wanted.visits not in (None, made.visits):
        return f"Its visits, or their dates, are not those that its {made.key} results come from."
    return f"Its {made.key} results come from other scans, options or steps." if graph else None


def why_tables_are_stale(
    folder: SessionFolder, parts: Collection[Part], failed: Collection[str] = ()
) -> dict[bool, str]:
    """By whether it is the harmonized table. Without records, only one that is cut short can be told."""
    listed = [part for part in parts if part.provenance.key not in with_dependents(dict.fromkeys(failed))]
    expected: dict[bool, Any] = {False: None} | ({True: None} if folder.markers_file(True).exists() else {})
    if any(not part.provenance.harmonized for part in listed):
        expected = table_findings(listed, harmonizable())
    paths = {harmonized: altered_table(folder, harmonized, found) for harmonized, found in expected.items()}
    if any(paths.values()) and expected[False] and (flags := flags_from_other_visits(folder)):
        for harmonized, found in expected.items():
            found.flags |= flags
            paths[harmonized] = altered_table(folder, harmonized, found)
    return {harmonized: _is_not_whole(path) for harmonized, path in paths.items() if path}


def flags_from_other_visits(folder: SessionFolder) -> dict[str, str]:
    """What the implied pipelines on a subject found wrong with this visit. Its own tables carry these too."""
    parts = replace(folder, across_visits=True).parts().values()
    checks = [part for part in parts if getattr(PIPELINES.get(part.provenance.pipeline), "implied", False)]
    return {code: text for part in checks for code, text in part.findings.flags.items()}


def why_report_is_stale(folder: SessionFolder) -> str | None:
    report = folder.output_dir / f"sub-{folder.subject}.html"
    return None if ends_with(report, "</html>") else _is_not_whole(report)


def why_scans_are_waiting(folder: SessionFolder, parts: Collection[Part], wanted: Wanted) -> dict[str, str]:
    """By pipeline: those that were asked for when the session had no scan for them, and now has one."""
    waiting = {}
    done = {part.provenance.pipeline for part in parts}
    for made in (part.provenance for part in parts if _dataset_at_hand(folder, wanted)):
        for name, pipeline in PIPELINES.items():
            own = set(pipeline.reads) & set(made.inventory) - set(_reads(made))
            if own and name not in done and (reason := _unseen(folder, made, own, wanted)):
                waiting[name] = reason
    return waiting


def _is_not_whole(path: Path) -> str:
    return f"{path.name} {'was edited or cut short' if path.exists() else 'is gone'}."


def _changed_input(folder: SessionFolder, made: Provenance, wanted: Wanted) -> str | None:
    at_hand = _dataset_at_hand(folder, wanted)
    sources = {at_hand / name: stamp for name, stamp in made.inputs.items()} if at_hand else {}
    sources |= {folder.output_dir / name: stamp for name, stamp in made.results.items()}
    for name, stamp in made.derived_inputs.items():
        if not (source := locate(Path(name), folder.output_dir, wanted.bids_dir, wanted.derivatives)):
            return f"{name}, from --derivatives, has moved or gone."
        sources[source] = stamp
    for source, stamp in sources.items():
        # A link to nothing is a scan that DataLad has dropped, and can fetch again.
        if not os.path.lexists(source) or (source.is_file() and has_changed(source, stamp)):
            return f"{source.name} has changed or gone since it was processed."
    return _unseen(folder, made, _reads(made), wanted) if at_hand and not folder.across_visits else None


def _dataset_at_hand(folder: SessionFolder, wanted: Wanted) -> Path | None:
    """None without a dataset, or if this subject's scans are archived."""
    top = wanted.bids_dir
    return top if top and (top / f"sub-{folder.subject}").is_dir() else None


def _reads(made: Provenance) -> Collection[str]:
    return PIPELINES[made.pipeline].reads if made.pipeline in PIPELINES else ()


def _unseen(folder: SessionFolder, made: Provenance, folders: Collection[str], wanted: Wanted) -> str | None:
    assert wanted.bids_dir is not None
    seen = {name: scans for name, scans in made.inventory.items() if name in folders}
    return unseen_change(wanted.bids_dir, folder, [replace(made, inventory=seen)])

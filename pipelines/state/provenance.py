"""Comparing a graph with what it has published, and withdrawing what is out of date."""

import os
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import networkx
from nipype import Workflow
from nipype.interfaces.base import isdefined

from smallvessel.interfaces.base import Step
from smallvessel.interfaces.io.stamps import input_stamp
from smallvessel.interfaces.publishing.publish import Publish
from smallvessel.interfaces.publishing.records import Inventory, Part, Provenance, SessionFolder
from smallvessel.pipelines.engine.nipype_hooks import expanded_graph
from smallvessel.pipelines.engine.node_cache import ALREADY_DONE
from smallvessel.pipelines.engine.published_inputs import MARKERS, PUBLISHED
from smallvessel.pipelines.run_settings import RunSettings
from smallvessel.pipelines.state.latest_settings import options_digest
from smallvessel.pipelines.state.leftovers import remove_unfinished_parts
from smallvessel.pipelines.state.stamps import digest, input_digest
from smallvessel.pipelines.state.why_stale import Wanted, why_stale
from smallvessel.workflows.common.publishing import publishers
from smallvessel.workflows.registry import PIPELINES
from smallvessel.workflows.settings import ParticipantSettings

Place = tuple[SessionFolder, str]  # of a part's record


@dataclass(frozen=True)
class Sources:
    """What a session's or a subject's graph is made from."""

    run: RunSettings
    settings: ParticipantSettings
    files: Collection[Path]  # that its nodes may read
    site: Any = None
    notes: tuple[str, ...] = ()
    inventory: Inventory = field(default_factory=dict)
    visits: str = ""

    @property
    def wanted(self) -> Wanted:
        return Wanted(self.run.bids_dir, self.run.derivatives)


def reconcile(
    workflow: Workflow, folders: Collection[SessionFolder], sources: Sources, only: str | None = None
) -> dict[Place, Provenance]:
    """Give each publish node its provenance, withdraw stale parts, and spare those that are current.

    With `only`, the parts of other pipelines are left alone. Returns the parts that the graph makes.
    """
    made = provenances(workflow, sources)
    present = {name: value for provenance in made.values() for name, value in provenance.nodes.items()}
    current: dict[Place, Part] = {}
    for folder in folders:
        remove_unfinished_parts(folder)
        for name, part in folder.parts().items():
            now = made.get((folder, name))
            if now and not why_stale(folder, part, sources.wanted, now):
                current[folder, name] = part
                _refresh(folder, name, part, now)
            elif only not in (None, part.provenance.pipeline):
                continue
            elif now or not _still_holds(folder, part, present, sources):
                folder.withdraw(name, part)
            elif _rests_on(part, made.values()):
                # This run has just found what it rests on unchanged, whatever scans were added.
                _refresh(folder, name, part, replace(part.provenance, inventory=sources.inventory))
    for node in publishers(workflow).values():
        place = (node.inputs.folder, node.inputs.part)
        node.inputs.provenance, node.overwrite = made[place], True
        node.plugin_args = node.plugin_args | {ALREADY_DONE: place in current}
        if place in current:
            node.plugin_args |= published_values(node, current[place])
    return made


def published_values(node: Any, part: Part) -> dict[str, dict[str, Any]]:
    """The marker `dwi_coverage` of the part `dwi` stands for an output named `coverage`, and so on."""
    names = (name for name, _ in node.inputs.sidecars)
    files = [str(node.inputs.folder.file(name)) if name in part.files else None for name in names]
    start, markers = f"{node.inputs.part}_", part.findings.markers.items()
    return {
        PUBLISHED: {f"file_{number}": path for number, path in enumerate(files)},
        MARKERS: {
            name.removeprefix(start): value
            for name, value in markers
            if name.startswith(start) and value is not None
        },
    }


def reasons_to_run(workflow: Workflow, sources: Sources) -> Iterator[str]:
    """What `reconcile` would find, without writing anything."""
    for (folder, name), now in provenances(workflow, sources).items():
        part = folder.parts().get(name)
        if (
            reason := why_stale(folder, part, sources.wanted, now)
            if part
            else f"It has no {now.key} results."
        ):
            yield reason


def _refresh(folder: SessionFolder, name: str, part: Part, now: Provenance) -> None:
    """The same results may come from moved files. The first release's also gain their checksums."""
    stamps = part.stamps or {file: input_stamp(folder.file(file)) for file in part.files}
    if replace(now, started=part.provenance.started) != part.provenance or stamps != part.stamps:
        folder.record(name, replace(part, provenance=now, stamps=stamps))


def _rests_on(part: Part, made: Collection[Provenance]) -> bool:
    """Whether this run makes a part from the same folders of the dataset."""
    reads = PIPELINES[part.provenance.pipeline].reads
    return any(PIPELINES[now.pipeline].reads == reads and not PIPELINES[now.pipeline].implied for now in made)


def _still_holds(folder: SessionFolder, part: Part, present: Mapping[str, str], sources: Sources) -> bool:
    """A part that this run does not make stays if it was not asked for and nothing under it changed."""
    made, settings = part.provenance, sources.settings
    asked = made.pipeline in settings.pipelines and not (made.harmonized and sources.site is None)
    unchanged = all(present.get(name, value) == value for name, value in made.nodes.items())
    if made.harmonized and made.pipeline in settings.pipelines:
        unchanged &= made.options.startswith(options_digest(made.pipeline, settings))
    unchanged &= all(os.path.lexists(sources.run.bids_dir / name) for name in made.inputs)
    return made.pipeline in PIPELINES and not asked and unchanged and not folder.altered_files(part)


def provenances(workflow: Workflow, sources: Sources) -> dict[Place, Provenance]:
    """For each part that the graph publishes. Its steps are from now on hashed by their files' content."""
    graph = expanded_graph(workflow)
    ends = [node for node in graph if isinstance(node.interface, Publish)]
    ordering = [(first, second) for first in ends for second in ends]
    graph.remove_edges_from(ordering)
    ancestors = {end: [*networkx.ancestors(graph, end), end] for end in ends}
    static = {node: _static_inputs(node) for nodes in ancestors.values() for node in nodes}
    digests = {
        node: digest([static[node], sorted(other.name for other in graph.pred[node])]) for node in static
    }
    for node, values in static.items():
        if isinstance(node.interface, Step):
            inputs = workflow.get_node(node.fullname.partition(".")[2]).inputs
            inputs.contents = {name: input_digest(value, value) for name, value in values.items()}
    found = {}
    for end, nodes in ancestors.items():
        named = str([static[node] for node in nodes])
        found[end.inputs.folder, end.inputs.part] = replace(
            _described(
                end.inputs.provenance, [path for path in sources.files if path.name in named], sources
            ),
            nodes=dict(sorted((node.fullname, digests[node]) for node in nodes)),
            revisions=dict(
                sorted((type(n.interface).__name__, getattr(n.interface, "revision", 0)) for n in nodes)
            ),
        )
    return found


def _described(made: Provenance, files: Collection[Path], sources: Sources) -> Provenance:
    run, pipeline = sources.run, PIPELINES[made.pipeline]
    stamps = {path: input_stamp(path) for path in sorted(files)}
    if pipeline.runs_on == "subject":
        made = replace(made, results=_within(run.output_dir, stamps), visits=sources.visits)
    else:
        # Derivatives may lie inside the dataset, and are remembered all the same.
        theirs = [*run.derivatives, *run.remembered]
        derived = {path: stamp for path, stamp in stamps.items() if any(map(path.is_relative_to, theirs))}
        raw = _within(run.bids_dir, {path: stamp for path, stamp in stamps.items() if path not in derived})
        made = replace(made, inputs=raw, derived_inputs={str(path): one for path, one in derived.items()})
    # The anatomy stands for the pipelines that were asked for and had no scan to work on.
    seen = {
        name: scans for name, scans in sources.inventory.items() if pipeline.implied or name in pipeline.reads
    }
    return replace(
        made,
        options=options_digest(made.pipeline, sources.settings, sources.site if made.harmonized else None),
        started=run.started,
        sloppy=run.sloppy,
        notes=list(sources.notes),
        inventory=seen,
    )


def _within(root: Path, stamps: Mapping[Path, Any]) -> dict[str, Any]:
    return {at.relative_to(root).as_posix(): one for at, one in stamps.items() if at.is_relative_to(root)}


def _static_inputs(node: Any) -> dict[str, Any]:
    """Those that are known before the graph runs, and that Nipype hashes too."""
    values = node.inputs.trait_get().items()
    return {k: v for k, v in values if isdefined(v) and not node.inputs.has_metadata(k, "nohash", True)}

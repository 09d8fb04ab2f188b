"""Comparing a session's graph with what it has published, and withdrawing what is out of date."""

from dataclasses import replace
from typing import Any

import networkx
from nipype import Workflow
from nipype.interfaces.base import isdefined

from smallvessel.interfaces.base import Step
from smallvessel.interfaces.publishing.publish import Publish
from smallvessel.interfaces.publishing.records import Part, Provenance
from smallvessel.pipelines.dataset.inventory import datatypes_of
from smallvessel.pipelines.engine.execution import expanded_graph
from smallvessel.pipelines.engine.node_cache import ALREADY_DONE
from smallvessel.pipelines.participant.planning import SessionPlan
from smallvessel.pipelines.run_settings import RunSettings
from smallvessel.pipelines.state.latest_settings import options_digest
from smallvessel.pipelines.state.leftovers import remove_unfinished_parts
from smallvessel.pipelines.state.stamps import digest, input_stamp
from smallvessel.workflows.session import publishers
from smallvessel.workflows.settings import ParticipantSettings


def reconcile(workflow: Workflow, plan: SessionPlan, run: RunSettings, settings: ParticipantSettings) -> None:
    """Give each publish node its provenance, withdraw stale parts, and spare those that are current."""
    wanted = _provenances(workflow, plan, run, settings)
    present = {name: value for provenance in wanted.values() for name, value in provenance.nodes.items()}
    remove_unfinished_parts(plan.folder)
    current = set()
    for name, part in plan.folder.parts().items():
        if name in wanted and part.provenance.nodes == wanted[name].nodes and plan.folder.is_intact(part):
            current.add(name)
            if replace(wanted[name], started=part.provenance.started) != part.provenance:
                plan.folder.record(name, replace(part, provenance=wanted[name]))
        elif name in wanted or not _still_holds(part, present, plan, settings):
            plan.folder.withdraw(name, part)
        elif "dwi" in wanted and part.provenance.pipeline != "wmh":
            # It rests on the preprocessing that this run has just found unchanged, whatever was added.
            seen = replace(part.provenance, inventory=plan.inventory)
            plan.folder.record(name, replace(part, provenance=seen))
    for node in publishers(workflow).values():
        node.inputs.provenance, node.overwrite = wanted[node.inputs.part], True
        node.plugin_args = {ALREADY_DONE: node.inputs.part in current}


def _still_holds(
    part: Part, present: dict[str, str], plan: SessionPlan, settings: ParticipantSettings
) -> bool:
    """A part that this run does not make stays if it was not asked for and nothing under it changed."""
    made = part.provenance
    asked = made.pipeline in settings.pipelines and not (made.harmonized and plan.site is None)
    unchanged = all(present.get(name, value) == value for name, value in made.nodes.items())
    if made.harmonized and made.pipeline in settings.pipelines:
        unchanged &= made.options.startswith(options_digest(made.pipeline, settings))
    return not asked and unchanged and plan.folder.is_intact(part)


def _provenances(
    workflow: Workflow, plan: SessionPlan, run: RunSettings, settings: ParticipantSettings
) -> dict[str, Provenance]:
    assert plan.session is not None
    graph = expanded_graph(workflow)
    ends = [node for node in graph if isinstance(node.interface, Publish)]
    ordering = [(first, second) for first in ends for second in ends]
    graph.remove_edges_from(ordering)
    sources = {end: [*networkx.ancestors(graph, end), end] for end in ends}
    static = {node: _static_inputs(node) for nodes in sources.values() for node in nodes}
    digests = {
        node: digest([static[node], sorted(other.name for other in graph.pred[node])]) for node in static
    }
    for node, values in static.items():
        if isinstance(node.interface, Step):
            inputs = workflow.get_node(node.fullname.partition(".")[2]).inputs
            inputs.contents = {name: digest([value, ascii(value)]) for name, value in values.items()}
    provenances = {}
    for end in ends:
        nodes, made = sources[end], end.inputs.provenance
        named = str([static[node] for node in nodes])
        used = {path: input_stamp(path) for path in plan.session.files if path.name in named}
        raw = {path for path in used if path.is_relative_to(run.bids_dir)}
        # The anatomy stands for the pipelines that were asked for and had no scan to work on.
        datatypes = datatypes_of(settings.pipelines if made.pipeline == "anatomy" else [made.pipeline])
        provenances[end.inputs.part] = replace(
            made,
            nodes=dict(sorted((node.fullname, digests[node]) for node in nodes)),
            revisions=dict(
                sorted((type(n.interface).__name__, getattr(n.interface, "revision", 0)) for n in nodes)
            ),
            options=options_digest(made.pipeline, settings, plan.site if made.harmonized else None),
            inputs={path.relative_to(run.bids_dir).as_posix(): used[path] for path in sorted(raw)},
            derived_inputs={str(path): stamp for path, stamp in used.items() if path not in raw},
            started=run.started,
            sloppy=run.sloppy,
            notes=list(plan.session.notes),
            inventory={name: plan.inventory[name] for name in datatypes},
        )
    return provenances


def _static_inputs(node: Any) -> dict[str, Any]:
    """Those that are known before the graph runs, and that Nipype hashes too."""
    values = node.inputs.trait_get().items()
    return {k: v for k, v in values if isdefined(v) and not node.inputs.has_metadata(k, "nohash", True)}

"""The diffusion nodes of the change pipeline."""

from collections.abc import Mapping, Sequence
from typing import Any

from nipype import Node, Workflow

from smallvessel.algorithms.change.settings import PROTOCOL_KEYS, SCANNER_KEYS
from smallvessel.interfaces.change.pairs import compared
from smallvessel.interfaces.change.visits import visit_files
from smallvessel.interfaces.diffusion.change import SESSION_MARKERS, CompareDiffusion
from smallvessel.interfaces.diffusion.incident_wmh import IncidentWmh
from smallvessel.interfaces.diffusion.visits import tensor_files
from smallvessel.interfaces.publishing.marker_tables import gather
from smallvessel.interfaces.publishing.records import result_key
from smallvessel.resources.template import SPACE
from smallvessel.workflows.common.context import SubjectContext, Visit

Pair = tuple[str, str]  # the earlier session's label, and the later's


def add_diffusion_change(
    workflow: Workflow, context: SubjectContext, flairs: Mapping[Pair, Node]
) -> list[Node]:
    """The nodes whose output `pairs` goes into the table. `flairs` has those that compare two FLAIRs."""
    nodes = []
    for harmonized in (False, True):
        key = result_key("diffusion", harmonized)
        visits = {str(visit.folder.session): visit for visit in context.visits if key in visit.results}
        if len(visits) > 1:
            pairs = compared(list(visits))
            pairs += [pair for pair in flairs if pair not in pairs and visits.keys() >= set(pair)]
            nodes.append(Node(_comparison(context, visits, pairs, harmonized), key, mem_gb=2.0))
        for pair in (pair for pair in flairs if pair[0] in visits):
            name = f"incident_{key}_{'-'.join(pair).replace('+', '_')}"
            nodes.append(Node(_incident(visits[pair[0]], pair, harmonized), name, mem_gb=0.8))
            workflow.connect(
                [(flairs[pair], nodes[-1], [("earlier_labels", "change"), ("measured", "measured")])]
            )
    return nodes


def _comparison(
    context: SubjectContext, visits: Mapping[str, Visit], pairs: Sequence[Pair], harmonized: bool
) -> CompareDiffusion:
    others = [
        visit for visit in context.visits if visit.folder.session not in visits and "wmh" in visit.results
    ]
    excluded = [visit.folder.find(f"anat/space-{SPACE}_desc-excluded_mask.nii.gz") for visit in others]
    return CompareDiffusion(
        visits={label: tensor_files(visit.folder, harmonized) for label, visit in visits.items()},
        facts={label: _facts(visit, harmonized) for label, visit in visits.items()},
        pairs=list(map(list, pairs)),
        harmonized=harmonized,
        skeleton=context.settings.diffusion.skeleton_file,
        excluded=[path for path in excluded if path],
    )


def _facts(visit: Visit, harmonized: bool) -> dict[str, Any]:
    parts = [part for part in visit.folder.parts().values() if harmonized or not part.provenance.harmonized]
    markers = gather(parts).markers
    sidecar = {key: visit.dwi_sidecar.get(key) for key in (*SCANNER_KEYS, *PROTOCOL_KEYS)}
    return sidecar | {name: markers.get(name) for name in SESSION_MARKERS}


def _incident(visit: Visit, pair: Pair, harmonized: bool) -> IncidentWmh:
    files = tensor_files(visit.folder, harmonized) | visit_files(visit.folder)
    return IncidentWmh(
        sessions=list(pair),
        harmonized=harmonized,
        from_anatomy=visit.folder.find("dwi/from-anat_to-dwi_mode-image_xfm.nii.gz"),
        **{name: files[name] for name in ("fa", "md", "mask", "wmh", "tissues", "lobes")},
    )

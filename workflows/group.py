"""The group level's graph: analyses side by side, then one node that publishes them all."""

from pathlib import Path
from typing import Any

from nipype import Merge, Node, Workflow

from smallvessel.algorithms.stats.settings import GroupSettings
from smallvessel.interfaces.group.analysis import Analysis
from smallvessel.interfaces.group.combat import CombatEffects
from smallvessel.interfaces.group.description import DescribeCohort
from smallvessel.interfaces.group.figures import DrawFigures
from smallvessel.interfaces.group.lesions import FitLesionModel, GatherMasks, LesionTests
from smallvessel.interfaces.group.markers import CohortTable, StandardStatistics
from smallvessel.interfaces.group.models import MarkerModels
from smallvessel.interfaces.group.networks import EdgeStatistics, GatherNetworks, NetworkSweep
from smallvessel.interfaces.group.pairs import VisitPairs
from smallvessel.interfaces.group.publish import PublishGroup
from smallvessel.interfaces.group.skeleton import SkeletonTests
from smallvessel.interfaces.group.tracts import TractStatistics
from smallvessel.interfaces.group.trials import AnnualChange
from smallvessel.interfaces.group.whole_brain import WholeBrainSites

# Three copies of the skeleton in single precision, with room for a user's larger one.
_MAPS_GB_A_SESSION = 0.002


def init_group_wf(cohort: Path, output_dir: Path, settings: GroupSettings, sessions: int = 0) -> Workflow:
    """`cohort` is a Cohort as JSON; `sessions`, its size, sets the nodes' expected memory."""
    workflow, nodes = Workflow("group"), []
    maps_gb = 0.5 + _MAPS_GB_A_SESSION * sessions

    def add(name: str, kind: type[Analysis], mem_gb: float = 0.5, **inputs: Any) -> Node:
        nodes.append(Node(kind(cohort=cohort, **inputs), name=name, mem_gb=mem_gb))
        return nodes[-1]

    add("description", DescribeCohort)
    add("cohort_table", CohortTable)
    add("standard_statistics", StandardStatistics)
    add("marker_models", MarkerModels, settings=settings.models)
    add("annual_change", AnnualChange, seed=settings.models.permutation.seed)
    if settings.combat:
        add("combat", CombatEffects, settings=settings.models)

    add("visit_pairs", VisitPairs, settings=settings.lesions.model.voxel_mm)
    if "tracts" not in settings.skip:
        add("tracts", TractStatistics, settings=settings.models)

    on_masks = []
    if "lesion-model" not in settings.skip:
        on_masks += [
            add(
                "lesion_model",
                FitLesionModel,
                1.5,
                settings=settings.lesions,
                model=settings.lesion_model_file,
            )
        ]
    if "lesion-tests" not in settings.skip:
        on_masks += [
            add(
                "lesion_tests",
                LesionTests,
                maps_gb,
                settings=settings.models,
                covariate=settings.lesions.covariate,
            )
        ]
    if on_masks:
        masks = add(
            "masks", GatherMasks, settings=settings.lesions.model.voxel_mm, model=settings.lesion_model_file
        )
        workflow.connect([(masks, node, [("masks", "masks")]) for node in on_masks])

    on_networks = []
    if "network-sweep" not in settings.skip:
        on_networks += [add("network_sweep", NetworkSweep, settings=settings.sweep)]
    if "edges" not in settings.skip:
        on_networks += [
            add("edges", EdgeStatistics, settings=settings.models, reference=settings.reference_edges)
        ]
    if on_networks:
        networks = add("networks", GatherNetworks)
        workflow.connect([(networks, node, [("networks", "networks")]) for node in on_networks])

    if "skeleton" not in settings.skip:
        add("skeleton", SkeletonTests, maps_gb, settings=settings.models)
    if "whole-brain" not in settings.skip:
        add("whole_brain", WholeBrainSites, maps_gb, settings=settings.models)

    def outcomes(name: str) -> Node:
        merge = Node(Merge(len(nodes)), name=name, run_without_submitting=True)
        for number, node in enumerate(nodes, start=1):
            workflow.connect(node, "outcome", merge, f"in{number}")
        return merge

    if "figures" not in settings.skip:
        workflow.connect(
            outcomes("analyses"),
            "out",
            add("figures", DrawFigures, 1.0, settings=settings.models.formulas),
            "outcomes",
        )

    # Always run, since what it wrote may have been deleted.
    publish = Node(
        PublishGroup(cohort=cohort, output_dir=output_dir, settings=settings), "publish", overwrite=True
    )
    workflow.connect(outcomes("outcomes"), "out", publish, "outcomes")
    return workflow

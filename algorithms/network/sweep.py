"""One session's network at every threshold, and two sessions' agreement at each."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.stats import rankdata

from smallvessel.algorithms.network.connectome import Adjacency, Connectome, to_vector
from smallvessel.algorithms.network.measures import mean_of_finite, network_measures, node_measures
from smallvessel.algorithms.network.settings import SweepSettings
from smallvessel.algorithms.network.threshold import EdgeRanking, absolute_threshold
from smallvessel.algorithms.overlap import dice
from smallvessel.algorithms.stats.agreement import correlation, icc

# A method of thresholding and its level; "none" has the level 0.
Level = tuple[str, float]
UNTHRESHOLDED: Level = ("none", 0.0)


@dataclass(frozen=True)
class Thresholded:
    """The kept edges as a vector, and the nodes' measures."""

    kept: NDArray[np.bool_]
    nodes: dict[str, NDArray]
    measures: dict[str, float]


def sweep(
    connectome: Connectome, settings: SweepSettings, group_edges: Adjacency, fixed_hubs: NDArray[np.bool_]
) -> dict[Level, Thresholded]:
    """The network unthresholded, at each density and streamline count, and within the group's edges."""
    ranking = EdgeRanking(connectome.nos)
    choices = {UNTHRESHOLDED: connectome.edges}
    choices |= {("density", density): ranking.at_density(density) for density in settings.densities}
    choices |= {("streamlines", n): absolute_threshold(connectome.nos, n) for n in settings.streamlines}
    choices["group", settings.group_density] = group_edges & connectome.edges
    whole = node_measures(connectome, connectome.edges)
    whole_ranks, exists = _ranks(whole), to_vector(connectome.edges)
    weights = {
        name: to_vector(matrix)
        for name in ("nos", "length", "fa")
        if (matrix := getattr(connectome, name)) is not None
    }
    results = {}
    for level, edges in choices.items():
        nodes, kept = node_measures(connectome, edges), to_vector(edges)
        measures = network_measures(connectome, edges, nodes)
        measures["hub_overlap"] = mean_of_finite(nodes["hub"][whole["hub"]])
        measures["betweenness_correlation"] = correlation(_ranks(nodes), whole_ranks)
        if "strength_fa" in nodes:
            measures["hub_strength_fa"] = mean_of_finite(nodes["strength_fa"][fixed_hubs])
            measures["nonhub_strength_fa"] = mean_of_finite(nodes["strength_fa"][~fixed_hubs])
        for name, values in weights.items():
            measures[f"kept_{name}"] = mean_of_finite(values[kept & (values > 0)])
            measures[f"removed_{name}"] = mean_of_finite(values[exists & ~kept & (values > 0)])
        results[level] = Thresholded(kept, nodes, measures)
    return results


def rescan_agreement(
    first: Thresholded, second: Thresholded, first_nos: NDArray, second_nos: NDArray
) -> dict[str, float]:
    """Dice of the edges; ICC of the counts (edge vectors) over shared edges, and of the nodes' measures."""
    shared = first.kept & second.kept
    return {
        "dice": dice(first.kept, second.kept),
        "icc_nos": icc(first_nos[shared], second_nos[shared]),
        "icc_degree": icc(first.nodes["degree"], second.nodes["degree"]),
        "icc_betweenness": icc(first.nodes["betweenness"], second.nodes["betweenness"]),
    }


def _ranks(nodes: dict[str, NDArray]) -> NDArray:
    return rankdata(nodes["betweenness"].round(8))

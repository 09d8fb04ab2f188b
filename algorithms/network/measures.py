"""Graph measures, as the Brain Connectivity Toolbox defines them (Rubinov and Sporns, 2010)."""

import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.kernels import kernel
from smallvessel.algorithms.network.connectome import Adjacency, Connectome, Matrix, to_vector

HUB_SHARE = 0.1


def density(edges: Adjacency) -> float:
    """The share of all possible edges that exist."""
    return float(to_vector(edges).mean())


def degree(edges: Adjacency) -> NDArray[np.intp]:
    """The number of edges at each node."""
    return np.count_nonzero(edges, axis=1)


def global_efficiency(weights: Matrix | Adjacency) -> float:
    """The mean inverse shortest path between nodes, an edge being 1/weight long.

    Give an adjacency matrix for the binary measure. Unconnected pairs count as 0.
    """
    weights = np.asarray(weights, dtype=float)
    lengths = np.divide(1, weights, out=np.full(weights.shape, np.inf), where=weights > 0)
    _shorten(lengths)
    return float(np.mean(1 / to_vector(lengths)))


@kernel
def _shorten(lengths: Matrix) -> None:
    """Floyd and Warshall's shortest paths, in place. SciPy's took two thirds of a sweep's time."""
    for via in range(len(lengths)):
        onward = lengths[via].copy()
        for start in range(len(lengths)):
            row, first_leg = lengths[start], lengths[start, via]
            if first_leg < np.inf:
                for end in range(len(row)):
                    detour = first_leg + onward[end]
                    row[end] = detour if detour < row[end] else row[end]


def betweenness(edges: Adjacency) -> Matrix:
    """For each node, the summed share of shortest paths between ordered pairs that cross it.

    Brandes' algorithm, run from all sources at once as matrix products.
    """
    adjacency = np.asarray(edges, dtype=bool).astype(float)
    paths = np.eye(len(adjacency))
    front = paths.copy()
    shells = []
    while (front := (front @ adjacency) * (paths == 0)).any():
        shells.append(front > 0)
        paths += front
    dependency = np.zeros_like(paths)
    inverse = np.divide(1, paths, out=np.zeros_like(paths), where=paths > 0)
    for outer, inner in zip(shells[:0:-1], shells[-2::-1], strict=True):
        dependency += (((1 + dependency) * inverse * outer) @ adjacency) * paths * inner
    return dependency.sum(axis=0)


def hubs(centrality: Matrix) -> NDArray[np.bool_]:
    """The tenth of the nodes with the highest betweenness; ties go to the lower node number."""
    count = max(1, int(np.floor(HUB_SHARE * len(centrality) + 0.5)))
    chosen = np.zeros(len(centrality), dtype=bool)
    chosen[np.argsort(-np.round(centrality, 8), kind="stable")[:count]] = True
    return chosen & (centrality > 0)


def node_strength(edges: Adjacency, weights: Matrix) -> Matrix:
    """The mean weight of each node's edges; NaN for a node that has none."""
    measured = np.logical_and(edges, weights > 0)
    counts = measured.sum(axis=1)
    totals = np.where(measured, weights, 0.0).sum(axis=1)
    return np.divide(totals, counts, out=np.full(len(counts), np.nan), where=counts > 0)


def hub_edge_share(edges: Adjacency, is_hub: NDArray[np.bool_]) -> float:
    """The share of the edges that have a hub at one end or both."""
    return mean_of_finite((is_hub[:, None] | is_hub)[edges])


def mean_of_finite(values: NDArray) -> float:
    """The mean of the finite values; NaN if there are none."""
    finite = values[np.isfinite(values)]
    return float(finite.mean()) if finite.size else float("nan")


def node_measures(connectome: Connectome, kept: Adjacency) -> dict[str, NDArray]:
    """Degree, betweenness, hub status and strengths of each node of the thresholded network."""
    centrality = betweenness(kept)
    measures = {"degree": degree(kept), "betweenness": centrality, "hub": hubs(centrality)}
    for name, weights in (("fa", connectome.fa), ("md", connectome.md)):
        if weights is not None:
            measures[f"strength_{name}"] = node_strength(kept, weights)
    return measures


def network_measures(
    connectome: Connectome, kept: Adjacency, nodes: dict[str, NDArray] | None = None
) -> dict[str, float]:
    """The markers of the network made of the `kept` edges; `nodes` is its `node_measures`.

    A network without edges has no efficiency: that is a failed tractography, not a value of 0.
    """
    nodes = node_measures(connectome, kept) if nodes is None else nodes
    measures = {
        "network_density": density(connectome.edges),
        "thresholded_density": density(kept),
        "isolated_nodes": float(np.count_nonzero(nodes["degree"] == 0)),
        "hub_edge_share": hub_edge_share(kept, nodes["hub"]),
        "global_efficiency_binary": global_efficiency(kept) if kept.any() else np.nan,
    }
    if connectome.fa is not None:
        weights = np.where(kept, connectome.fa, 0.0)
        measures["global_efficiency_fa"] = global_efficiency(weights) if kept.any() else np.nan
    for name in ("fa", "md"):
        if f"strength_{name}" in nodes:
            measures[f"node_strength_{name}"] = mean_of_finite(nodes[f"strength_{name}"])
    return measures

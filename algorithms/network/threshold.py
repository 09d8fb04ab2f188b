"""Which edges to keep (de Brito Robalo et al., Brain Connectivity 2020).

Edges of equal weight are taken in the order of their node numbers, so a tie always ends the same way.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import minimum_spanning_tree

from smallvessel.algorithms.network.connectome import Adjacency, Matrix, to_matrix, to_vector
from smallvessel.algorithms.network.settings import ThresholdSettings


def edge_budget(density: float, possible: int) -> int:
    """The number of edges nearest to `density`; a half rounds up."""
    return int(np.floor(density * possible + 0.5 + 1e-9))


class EdgeRanking:
    """One network's edges in order of admission: its maximum spanning forest, then by weight."""

    def __init__(self, nos: Matrix) -> None:
        weights = to_vector(np.asarray(nos, dtype=float))
        strongest = np.argsort(-weights, kind="stable")[: np.count_nonzero(weights > 0)]
        # Ranks are all different, which makes the forest unique.
        rank = np.zeros(len(weights))
        rank[strongest] = np.arange(1, len(strongest) + 1)
        forest = minimum_spanning_tree(np.triu(to_matrix(rank))).toarray()
        in_forest = to_vector(forest + forest.T)[strongest] > 0
        self._order = np.concatenate([strongest[in_forest], strongest[~in_forest]])
        self._forest_size = int(in_forest.sum())
        self._possible = len(weights)

    def at_density(self, density: float) -> Adjacency:
        """The first edges up to `density`, and never fewer than the forest."""
        kept = np.zeros(self._possible, dtype=bool)
        kept[self._order[: max(edge_budget(density, self._possible), self._forest_size)]] = True
        return to_matrix(kept)


def density_threshold(nos: Matrix, density: float) -> Adjacency:
    """The maximum spanning tree of `nos`, then its strongest edges until `density` is reached.

    No node is cut off, so the result is denser than asked below 2/nodes. It is sparser than asked
    where the network has too few edges.
    """
    return EdgeRanking(nos).at_density(density)


def absolute_threshold(nos: Matrix, min_streamlines: float) -> Adjacency:
    """The edges with at least `min_streamlines` streamlines."""
    weights = to_vector(np.asarray(nos))
    return to_matrix((weights >= min_streamlines) & (weights > 0))


def threshold(nos: Matrix, settings: ThresholdSettings) -> Adjacency:
    """The edges that `settings` keeps."""
    if settings.min_streamlines is not None:
        return absolute_threshold(nos, settings.min_streamlines)
    return density_threshold(nos, settings.density)


def group_threshold(nos: NDArray[np.floating], density: float) -> NDArray[np.bool_]:
    """The edges found in the most people, down to `density`; `nos` is people × edges.

    Edges found equally often are taken in order of their mean share of a person's streamlines.
    """
    found = np.count_nonzero(nos > 0, axis=0)
    totals = nos.sum(axis=1, keepdims=True, dtype=float)
    # Rounded, so that the order in which people are summed cannot decide a tie.
    share = (nos / np.where(totals > 0, totals, 1)).mean(axis=0).round(12)
    order = np.lexsort((-share, -found))
    kept = np.zeros(len(found), dtype=bool)
    kept[order[: min(edge_budget(density, len(found)), np.count_nonzero(found))]] = True
    return kept

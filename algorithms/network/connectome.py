"""A structural network and the weights of its edges."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray

Matrix = NDArray[np.float64]
Adjacency = NDArray[np.bool_]

WEIGHTS = ("nos", "length", "fa", "md")


@dataclass(frozen=True)
class Connectome:
    """Symmetric node-by-node matrices. An edge exists where `nos`, the streamline count, is positive."""

    nos: Matrix
    length: Matrix | None = None
    fa: Matrix | None = None
    md: Matrix | None = None

    @property
    def edges(self) -> Adjacency:
        """Which pairs of distinct nodes are connected."""
        return (self.nos > 0) & ~np.eye(len(self.nos), dtype=bool)


@cache
def node_pairs(nodes: int) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Row and column of every possible edge, in the order that edge vectors use."""
    rows, columns = np.triu_indices(nodes, 1)
    rows.flags.writeable = columns.flags.writeable = False
    return rows, columns


def to_vector(matrix: NDArray) -> NDArray:
    """The upper triangle of a matrix, or of each in a stack."""
    rows, columns = node_pairs(matrix.shape[-1])
    return matrix[..., rows, columns]


def to_matrix(vector: NDArray) -> NDArray:
    """The symmetric matrix, with a zero diagonal, whose upper triangle is `vector`."""
    nodes = round((1 + np.sqrt(1 + 8 * len(vector))) / 2)
    rows, columns = node_pairs(nodes)
    matrix = np.zeros((nodes, nodes), dtype=vector.dtype)
    matrix[rows, columns] = matrix[columns, rows] = vector
    return matrix

"""A smooth warp between two aligned visits, of which each takes half.

The displacement is the most probable one under a Gaussian process, so it follows the walls of the ventricles
and the brain's surface, and carries along what lies between them.
"""

import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.image.volume import Grid, Volume
from smallvessel.algorithms.image.voxel_kernels import trilinear

SAMPLE_STEP = 2  # voxels from one sample of the images to the next
_NODE_STEP = 2  # samples from one node of the field to the next
_PRIOR = ((5.0, 0.35), (20.0, 0.35))  # mm: the reach of a displacement, and its usual size
_ROUNDS, _SOLVER_STEPS = 6, 25
_SAMPLES_IN_ONE = 4  # neighbours share their noise, so this many count as one
_MISFIT_MM = 0.3  # what no smooth warp explains at an edge


def fit_displacement(first: Volume, second: Volume, region: NDArray) -> Volume:
    """The field u, in mm, with first(x − u/2) = second(x + u/2). The grid's axes are those of the world.

    Only the voxels of `region` pull.
    """
    every = (slice(None, None, SAMPLE_STEP),) * 3
    pulling = region[every]
    voxels = (SAMPLE_STEP * np.argwhere(pulling)).astype(np.float32)
    spacing = float(first.spacing[0])
    images = [np.stack([v.data, *np.gradient(v.data, spacing)], -1) for v in (first, second)]
    stride = SAMPLE_STEP * _NODE_STEP
    nodes = Grid(tuple(n // stride + 2 for n in first.shape), first.affine @ np.diag([stride] * 3 + [1]))
    gathering = [_tents(count, size) for count, size in zip(nodes.shape, pulling.shape, strict=True)]
    prior = _Prior(nodes)
    field, force = np.zeros((2, 3, *nodes.shape), np.float32)  # field = covariance @ force
    rows, columns = np.triu_indices(3)
    for _ in range(_ROUNDS):
        half = trilinear(_channels_last(field), voxels / stride) / (2 * spacing)
        one, other = trilinear(images[0], voxels - half), trilinear(images[1], voxels + half)
        residual, slope = other[:, 0] - one[:, 0], (one[:, 1:] + other[:, 1:]) / 2
        noise = max(1.4826 * float(np.median(abs(residual))), 0.005)
        variance = noise**2 + _MISFIT_MM**2 * np.einsum("ni,ni->n", slope, slope)
        trust = 1 / (variance + residual**2 / 6) / _SAMPLES_IN_ONE
        terms = np.zeros((9, *pulling.shape), np.float32)
        terms[:, pulling] = (np.c_[slope[:, rows] * slope[:, columns], slope * residual[:, None]].T) * trust
        terms = _along_axes(terms, gathering)
        stiffness = terms[[[0, 1, 2], [1, 3, 4], [2, 4, 5]]]
        step, more_force = _solve(stiffness, -terms[6:] - force, prior)
        field, force = field + step, force + more_force
    return Volume(_channels_last(field), nodes.affine)


def expansion(field: Volume) -> Volume:
    """The Jacobian determinant of x + field(x)."""
    slopes = np.stack(np.gradient(field.data, *field.spacing, axis=(0, 1, 2)), -1)
    return field.with_data(np.linalg.det(slopes + np.eye(3, dtype=np.float32)))


class _Prior:
    """The covariance of the displacements at a grid's nodes: a sum of Gaussians."""

    def __init__(self, nodes: Grid) -> None:
        places = [np.arange(count) * size for count, size in zip(nodes.shape, nodes.spacing, strict=True)]
        self._parts = [
            (size**2, [np.exp(-0.5 * ((at[:, None] - at) / reach) ** 2).round(6) for at in places])
            for reach, size in _PRIOR
        ]

    def __call__(self, force: NDArray) -> NDArray:
        return np.asarray(sum(variance * _along_axes(force, matrices) for variance, matrices in self._parts))


def _solve(stiffness: NDArray, goal: NDArray, prior: _Prior) -> tuple[NDArray, NDArray]:
    """Conjugate gradients for (K⁻¹ + stiffness) u = goal, with K the prior. Returns u and K⁻¹u."""
    field, force, direction, its_force = np.zeros((4, *goal.shape), np.float32)
    residual, last = goal, np.inf
    for _ in range(_SOLVER_STEPS):
        smoothed = prior(residual)
        if (size := float(np.vdot(residual, smoothed))) < 1e-8:
            break
        direction, its_force = smoothed + size / last * direction, residual + size / last * its_force
        response = its_force + np.einsum("ij...,j...->i...", stiffness, direction)
        length, last = size / float(np.vdot(direction, response)), size
        field, force = field + length * direction, force + length * its_force
        residual = residual - length * response
    return field, force


def _tents(nodes: int, samples: int) -> NDArray:
    return np.maximum(1 - abs(np.arange(nodes)[:, None] - np.arange(samples) / _NODE_STEP), 0)


def _along_axes(data: NDArray, matrices: list[NDArray]) -> NDArray:
    """Multiply each of the last three axes by its matrix."""
    x, y, z = (matrix.astype(np.float32) for matrix in matrices)
    data = y @ (data @ z.T)
    return (x @ data.reshape(*data.shape[:2], -1)).reshape(len(data), len(x), *data.shape[2:])


def _channels_last(field: NDArray) -> NDArray:
    return np.ascontiguousarray(np.moveaxis(field, 0, -1))

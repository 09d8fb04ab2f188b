"""Linear registration on a sample of points, quick enough to run for every volume of a series."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, optimize
from scipy.spatial.transform import Rotation

from smallvessel.algorithms.diffusion.interpolation import linear
from smallvessel.algorithms.image.volume import Volume, transform_points

# Rotations and strains are counted in the millimetres that they move a point this far from the centre.
LEVER_MM = 60.0
HISTOGRAM_BINS = 48


def symmetric_strains() -> NDArray:
    """The three stretches and three shears that, with a rigid motion, make any affine map."""
    unit = np.eye(3)
    return np.array([(np.outer(a, b) + np.outer(b, a)) / 2 for i, a in enumerate(unit) for b in unit[i:]])


@dataclass(frozen=True, eq=False)
class Model:
    """A rigid motion about `centre`, then a weighted sum of 3×3 `strains`.

    Its parameters are three shifts, a rotation vector and a weight for each strain.
    """

    centre: NDArray
    strains: NDArray = field(default_factory=lambda: np.zeros((0, 3, 3)))

    @property
    def size(self) -> int:
        return 6 + len(self.strains)

    def matrix(self, parameters: NDArray) -> NDArray:
        """The 4×4 matrix from fixed to moving points. Strains that have no parameter are left out."""
        return np.vstack([self._upper_rows(parameters[None])[0], (0, 0, 0, 1)])

    def _upper_rows(self, parameters: NDArray) -> NDArray:
        """The upper 3×4 of the matrix, for each row of parameters."""
        weights = parameters[:, 6:] / LEVER_MM
        strain = np.eye(3) + np.einsum("ni,ijk->njk", weights, self.strains[: weights.shape[1]])
        turned = strain @ Rotation.from_rotvec(parameters[:, 3:6] / LEVER_MM).as_matrix()
        shift = self.centre + np.einsum("njk,nk->nj", strain, parameters[:, :3]) - turned @ self.centre
        return np.concatenate([turned, shift[..., None]], axis=2)

    def rigid_parameters(self, rigid: NDArray) -> NDArray:
        shift = transform_points(rigid, self.centre) - self.centre
        return np.concatenate([shift, Rotation.from_matrix(rigid[:3, :3]).as_rotvec() * LEVER_MM])

    def derivatives(self, parameters: NDArray) -> NDArray:
        """How the matrix's twelve entries (rows) change with each parameter (columns)."""
        count = len(parameters)
        entries = self._upper_rows(parameters + 1e-4 * np.eye(count + 1, count, -1)).reshape(-1, 12)
        return (entries[1:] - entries[0]).T / 1e-4


def sample_points(mask: Volume, count: int) -> NDArray[np.float32]:
    """Points spread over a mask, off the voxel centres, where interpolation would bias a fit."""
    voxels = np.argwhere(mask.data)
    chosen = voxels[np.linspace(0, len(voxels) - 1, count).astype(int)]
    jitter = np.random.default_rng(0).uniform(-0.5, 0.5, chosen.shape)
    return transform_points(mask.affine, chosen + jitter).astype(np.float32)


def values_at(image: Volume, points: NDArray, matrix: NDArray | None = None) -> tuple[NDArray, NDArray]:
    """The image at the transformed points, and which of them it covers."""
    to_voxel = np.linalg.inv(image.affine) @ (np.eye(4) if matrix is None else matrix)
    values, _, within = linear(image.data, points, to_voxel)
    return values, within


def _linearise(image: Volume, points: NDArray, matrix: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """As `values_at`, with the image's gradient in its own world axes."""
    values, gradients, within = linear(image.data, points, np.linalg.inv(image.affine) @ matrix)
    return values, gradients @ np.linalg.inv(matrix[:3, :3]).astype(np.float32), within


def match_intensities(
    moving: Volume,
    points: NDArray,
    target: NDArray,
    model: Model,
    start: NDArray,
    *,
    weights: NDArray | float = 1.0,
    stiffness: float = 0.0,
    iterations: int = 10,
    tolerance_mm: float = 0.02,
) -> NDArray:
    """Parameters that make `moving` at the transformed points proportional to `target`.

    Gauss-Newton with Cauchy weights. `stiffness` pulls the strains towards 0, relative to how
    well the image fixes them.
    """
    parameters = np.array(start, float)
    homogeneous = np.vstack([points.T, np.ones(len(points))]).astype(np.float32, order="C")
    rows = np.empty((13, len(points)), np.float32)
    rows[12] = -target
    is_strain = np.arange(len(parameters) + 1) >= 6
    is_strain[-1] = False
    for _ in range(iterations):
        values, gradients, within = _linearise(moving, points, model.matrix(parameters))
        weight = (within * weights).astype(np.float32)
        energy = float((weight * target) @ target)
        if energy <= 0 or not values[within].any():
            break
        residual = values - target * np.float32((weight * values) @ target / energy)
        squared = weight * residual**2
        weight /= 1 + squared / (9 * squared.sum() / np.count_nonzero(weight) + 1e-20)
        for axis in range(3):
            np.multiply(homogeneous, gradients[:, axis], out=rows[4 * axis : 4 * axis + 4])
        chain = np.zeros((13, len(parameters) + 1))
        chain[:12, :-1], chain[12, -1] = model.derivatives(parameters), 1
        jacobian = chain.T.astype(np.float32) @ rows
        weighted = jacobian * weight
        normal = (weighted @ jacobian.T).astype(float)
        pull = stiffness * is_strain * np.diag(normal)
        slope = weighted @ residual + pull * np.append(parameters, 0)
        step = np.linalg.solve(normal + np.diag(pull + 1e-4 * np.diag(normal) + 1e-20), -slope)[:-1]
        parameters += step * min(1, 10 / max(np.abs(step).max(), 1e-9))
        if np.abs(step).max() < tolerance_mm:
            break
    return parameters


def match_information(
    moving: Volume, points: NDArray, fixed: NDArray, start: NDArray | None = None
) -> NDArray:
    """The rigid matrix that maximises mutual information with the `fixed` values at the points."""
    model = Model(points.mean(axis=0, dtype=float))
    initial = model.rigid_parameters(np.eye(4) if start is None else start)
    values, within = values_at(moving, points, model.matrix(initial))
    if within.sum() < 100:
        return model.matrix(initial)
    # The same points throughout: a changing overlap would make the cost jump.
    points, fixed = points[within], fixed[within]
    homogeneous = np.column_stack([points, np.ones(len(points))])
    last = HISTOGRAM_BINS - 1
    rows = np.rint(np.clip(fixed / (np.percentile(fixed, 99.5) + 1e-20), 0, 1) * last).astype(int)
    scale = last / (np.percentile(values[within], 99.5) + 1e-20)

    def cost(parameters: NDArray) -> tuple[float, NDArray]:
        values, gradients, _ = _linearise(moving, points, model.matrix(parameters))
        position = np.clip(values.astype(float) * scale, 0, last - 1e-6)
        cell, upper = rows * HISTOGRAM_BINS + position.astype(int), position % 1
        counts = np.bincount(cell, 1 - upper, HISTOGRAM_BINS**2) + np.bincount(
            cell + 1, upper, HISTOGRAM_BINS**2
        )
        joint = ndimage.gaussian_filter(counts.reshape(HISTOGRAM_BINS, -1), 1.0) / len(points) + 1e-9
        surprise = np.log(joint / np.outer(joint.sum(axis=1), joint.sum(axis=0)))
        table = ndimage.gaussian_filter(surprise, 1.0).ravel()
        slope = (table[cell + 1] - table[cell]) * scale * (values * scale < last) / len(points)
        entries = ((gradients * slope[:, None]).T @ homogeneous).ravel()
        return -100 * float((joint * surprise).sum()), -100 * entries @ model.derivatives(parameters)

    bounds = [(value - 20, value + 20) for value in initial]
    options = {"maxfun": 40, "ftol": 1e-7}
    best = optimize.minimize(cost, initial, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return model.matrix(best.x)


def rigid_between(source: NDArray, destination: NDArray) -> NDArray:
    """The rigid matrix that takes N×3 points closest to their partners."""
    first, second = source.mean(axis=0, dtype=float), destination.mean(axis=0, dtype=float)
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.align_vectors(destination - second, source - first)[0].as_matrix()
    matrix[:3, 3] = second - matrix[:3, :3] @ first
    return matrix

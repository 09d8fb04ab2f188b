"""A dense, non-linear map between two world spaces."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.image.resample import resample, sample
from smallvessel.algorithms.image.volume import Grid, Volume, transform_points


@dataclass(frozen=True, eq=False)
class Warp:
    """For each point of a target space, where to look in a source space.

    The warp named `to_template` brings *images* to the template, so it maps template *points* to the subject.
    `displacement` lies in the target space and holds source minus target position, in RAS+ mm.
    """

    displacement: Volume

    @classmethod
    def from_points(cls, source_points: NDArray, grid: Grid) -> "Warp":
        return cls(Volume((source_points - grid.points()).astype(np.float32), grid.affine))

    @classmethod
    def from_affine(cls, target_to_source: NDArray, grid: Grid) -> "Warp":
        return cls.from_points(transform_points(target_to_source, grid.points()), grid)

    def map_points(self, points: NDArray) -> NDArray:
        """Source positions of target points of shape (..., 3)."""
        return points + sample(self.displacement, points, extend=True)

    def source_points(self, grid: Grid) -> NDArray:
        """Source positions of a target grid's voxels; with `sample`, this pulls many volumes for one cost."""
        return grid.points() + resample(self.displacement, grid, extend=True).data

    def between(self, source_move: NDArray, target_move: NDArray) -> "Warp":
        """The same correspondence, after each space has been moved by an affine."""
        grid = self.displacement.grid
        points = transform_points(source_move, grid.points() + self.displacement.data)
        return Warp.from_points(points, Grid(grid.shape, target_move @ grid.affine))

    def pull(self, volume: Volume, grid: Grid, order: int = 1) -> Volume:
        """Bring a volume of the source space onto a grid of the target space."""
        return Volume(sample(volume, self.source_points(grid), order), grid.affine)


@dataclass(frozen=True, eq=False)
class Registration:
    """A fixed point x lies at `affine(x + forward(x))` in the moving image."""

    affine: NDArray
    forward: Volume | None = None
    inverse: Volume | None = None

    def to_fixed(self, grid: Grid) -> Warp:
        """The warp, stored on `grid` of the fixed space, that brings moving images to it."""
        points = grid.points()
        if self.forward is not None:
            points += sample(self.forward, points, extend=True)
        return Warp.from_points(transform_points(self.affine, points), grid)

    def to_moving(self, grid: Grid) -> Warp:
        """The warp, stored on `grid` of the moving space, that brings fixed images to it."""
        points = transform_points(np.linalg.inv(self.affine), grid.points())
        if self.inverse is not None:
            points += sample(self.inverse, points, extend=True)
        return Warp.from_points(points, grid)

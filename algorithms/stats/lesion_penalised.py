"""The penalised 4D spline of lesion probability.

    logit θ(x, t) = g(t) + f(x, t)

g is the trend that all voxels share and f a tensor-product cubic spline. The fit minimises the
binomial negative log-likelihood plus half of

    space · ∫|∇f|²  +  covariate · ∫(|∇Df|² + (Df / L)²)

where D measures slope and curvature along the covariate and L is 20 mm. So a voxel departs from
the shared trend only as far as it and its neighbours give evidence. The problem is convex.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, ndimage, special

from smallvessel.algorithms.kernels import chunks
from smallvessel.algorithms.stats.lesion_masks import BinnedLesions
from smallvessel.algorithms.stats.lesion_newton import KnotHessian, Penalty, VoxelHessian, dot, newton_step
from smallvessel.algorithms.stats.lesion_trend import Curve
from smallvessel.algorithms.stats.splines import Basis, Floats, SpatialSpline

# Every count is moved this far towards a half, which keeps the logit finite in empty regions.
_FLOOR = 1e-5
_DEPARTURE_MM = 20.0
_UNIT_MM = 2.0
_MAX_NEWTON_STEPS = 40
_SLOW_PROGRESS = 0.5
# Of the tolerance: what a round of conjugate gradients must gain for there to be another.
_NEGLIGIBLE = 0.01
_CACHED_VALUES = 2**16


@dataclass(frozen=True)
class Smoothing:
    """What cross-validation chooses: knots and penalty weights, in space and along the covariate."""

    knot_mm: float = 4.0
    intervals: int = 1
    space: float = 1.0
    covariate: float = 1.0


class PenalisedSpline:
    """The basis and penalty of one `Smoothing`, on the voxels of `mask`."""

    def __init__(
        self, mask: NDArray[np.bool_], spacing: NDArray, span: tuple[float, float], how: Smoothing
    ) -> None:
        knots = np.maximum(how.knot_mm, spacing)
        self.space = SpatialSpline(mask, knots / spacing)
        self.basis = Basis(*span, how.intervals)
        # Along the covariate, work in curves of rising roughness: the penalty is then diagonal.
        roughness, self.modes = linalg.eigh(self.basis.gram(1) + self.basis.gram(2) / 16, self.basis.gram(0))
        self.modes[:, 0] = 1
        departure = how.covariate * np.maximum(roughness / roughness[1], 0)
        departure[0] = 0
        voxels_a_knot = np.prod(self.space.steps)
        self._penalty = Penalty.on_grid(
            self.space.shape,
            voxels_a_knot * (_UNIT_MM / knots) ** 2,
            stiffness=how.space + departure,
            ridge=departure * voxels_a_knot * (_UNIT_MM / _DEPARTURE_MM) ** 2,
        )

    def fit(
        self, data: BinnedLesions, trend: Curve, start: Floats | None = None, tolerance: float = 1e-6
    ) -> Floats:
        """The coefficients (modes × knots), by Newton steps.

        The slope is exact, so the knots' cheap Hessian leads to the same optimum. It is poor where wide knots
        meet a weak penalty; once progress slows, the voxels' Hessian takes over.
        """
        likelihood = _Likelihood(self, data, trend, _FLOOR)
        coefficients = self._smoothed_average(data) if start is None else start
        loss, slope, curvature = self._objective(likelihood, coefficients)
        exact, earlier = False, np.inf
        for _ in range(_MAX_NEWTON_STEPS):
            slope = self.space.collect(slope) + self._penalise(coefficients)
            hessian = (VoxelHessian if exact else KnotHessian)(self.space, curvature)
            step = newton_step(hessian, self._penalty, slope, _NEGLIGIBLE * tolerance * loss)
            promised = -dot(step, slope)
            if promised < tolerance * loss:  # the last step needs no new slope
                trial = coefficients + step
                gains = likelihood.loss(self.space.evaluate(trial)) + self._roughness(trial) < loss
                return trial if gains else coefficients
            for length in 0.5 ** np.arange(12):
                trial = coefficients + np.float32(length) * step
                trial_loss, slope, curvature = self._objective(likelihood, trial)
                if trial_loss <= loss - 0.1 * length * promised:
                    break
            else:
                break  # at the optimum, as far as single precision can tell
            coefficients, loss = trial, trial_loss
            exact, earlier = exact or length < 0.5 or promised > _SLOW_PROGRESS * earlier, promised
        return coefficients

    def loss(self, coefficients: Floats, data: BinnedLesions, trend: Curve) -> float:
        """The negative log-likelihood of `data`, without the binomial coefficients."""
        return _Likelihood(self, data, trend, 0.0).loss(self.space.evaluate(coefficients))

    def maps(self, coefficients: Floats) -> Floats:
        """f at each voxel, as coefficients of `basis` (coefficients × voxels)."""
        return self.modes.astype(np.float32) @ self.space.evaluate(coefficients)

    def adopt(self, other: "PenalisedSpline", coefficients: Floats) -> Floats:
        """A fit made with other knots, carried over to these as a start."""
        values = np.linspace(self.basis.start, self.basis.stop, 64)
        ours, theirs = (spline.basis.design(values) @ spline.modes for spline in (self, other))
        change = np.linalg.lstsq(ours, theirs)[0].astype(np.float32)
        return self.space.adopt(other.space, np.tensordot(change, coefficients, 1))

    def _objective(self, likelihood: "_Likelihood", coefficients: Floats) -> tuple[float, Floats, Floats]:
        """The penalised loss, and the likelihood's slope and curvature at the voxels."""
        loss, slope, curvature = likelihood.evaluate(self.space.evaluate(coefficients))
        return loss + self._roughness(coefficients), slope, curvature

    def _roughness(self, coefficients: Floats) -> float:
        return dot(coefficients, self._penalise(coefficients)) / 2

    def _penalise(self, coefficients: Floats) -> Floats:
        rows = coefficients.reshape(len(coefficients), -1)
        self._penalty.add_slope(rows, slope := np.zeros_like(rows))
        return slope.reshape(coefficients.shape)

    def _smoothed_average(self, data: BinnedLesions) -> Floats:
        average = data.lesions.sum(axis=0) / data.people.sum()
        at_knots = self.space.collect(average[None])[0] / np.prod(self.space.steps)
        smooth = ndimage.gaussian_filter(at_knots, 1 / np.array(self.space.steps))
        start = np.zeros((self.basis.size, *self.space.shape), dtype=np.float32)
        start[0] = special.logit(np.clip(smooth + 0.01 * average.mean() + _FLOOR, 0, 0.9))
        return start


class _Likelihood:
    """The binomial loss of one dataset, as a function of the spline's maps (modes × voxels)."""

    def __init__(self, spline: PenalisedSpline, data: BinnedLesions, trend: Curve, floor: float):
        self._design = (spline.basis.design(data.positions) @ spline.modes).astype(np.float32)
        self._offset = trend(data.positions).astype(np.float32)[:, None]
        self._people = data.people
        self._weighted = self._design.T * data.people
        # The loss is linear in the counts, so their 4D array is never formed.
        self._counts = np.ascontiguousarray((data.lesions.T @ self._design).T) * (1 - 2 * floor)
        self._counts += floor * self._weighted.sum(axis=1, keepdims=True)
        self._constant = float(self._offset[:, 0] @ data.lesions.sum(axis=1, dtype=float))

    def loss(self, maps: Floats) -> float:
        return sum(loss for _, loss, _ in self._pieces(maps)) - dot(self._counts, maps) - self._constant

    def evaluate(self, maps: Floats) -> tuple[float, Floats, Floats]:
        """The loss, its slope (modes × voxels) and its curvature (pairs of modes × voxels)."""
        first, second = np.triu_indices(len(maps))
        products = np.ascontiguousarray((self._weighted[first] * self._design.T[second]).T)
        slope, curvature = np.empty_like(maps), np.empty((maps.shape[1], len(first)), np.float32)
        total = -dot(self._counts, maps) - self._constant
        for part, loss, odds in self._pieces(maps):
            total += loss
            clear = 1 / (1 + odds)
            probability = np.multiply(odds, clear, out=odds)
            slope[:, part] = self._weighted @ probability - self._counts[:, part]
            np.matmul(np.multiply(probability, clear, out=clear).T, products, out=curvature[part])
        return total, slope, curvature.T

    def _pieces(self, maps: Floats) -> Iterator[tuple[slice, float, Floats]]:
        """For as many voxels as the cache holds: the loss's curved part, and the odds (bins × voxels)."""
        for part in chunks(maps.shape[1], max(_CACHED_VALUES // len(self._design), 256)):
            odds, excess = self._design @ maps[:, part], 0.0
            odds += self._offset
            if odds.max() > 30:
                excess = float(self._people @ np.maximum(odds - 30, 0).sum(axis=1, dtype=float))
            np.exp(np.clip(odds, -40, 30, out=odds), out=odds)
            yield part, float((self._people @ np.log1p(odds)).sum(dtype=float)) + excess, odds

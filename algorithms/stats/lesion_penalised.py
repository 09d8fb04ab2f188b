"""The penalised 4D spline of lesion probability.

    logit θ(x, t) = g(t) + f(x, t)

g is the trend that all voxels share and f a tensor-product cubic spline. The fit minimises the
binomial negative log-likelihood plus half of

    space · ∫|∇f|²  +  covariate · ∫(|∇Df|² + (Df / L)²)

where D measures slope and curvature along the covariate and L is 20 mm. So a voxel departs from
the shared trend only as far as it and its neighbours give evidence. The problem is convex.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, ndimage, special

from smallvessel.algorithms.stats.lesion_masks import BinnedLesions
from smallvessel.algorithms.stats.lesion_trend import Curve
from smallvessel.algorithms.stats.splines import Basis, Floats, SpatialSpline, along_axis

# Every count is moved this far towards a half, which keeps the logit finite in empty regions.
_FLOOR = 1e-5
_DEPARTURE_MM = 20.0
_UNIT_MM = 2.0
_MAX_NEWTON_STEPS = 40
_MAX_CG_STEPS = 40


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
        self._stiffness = _per_mode(how.space + departure)
        self._ridge = _per_mode(departure * voxels_a_knot * (_UNIT_MM / _DEPARTURE_MM) ** 2)
        self._differences = []
        for size, knot in zip(self.space.shape, knots, strict=True):
            difference = np.diff(np.eye(size), axis=0) * _UNIT_MM / knot
            self._differences.append((voxels_a_knot * difference.T @ difference).astype(np.float32))

    def fit(
        self, data: BinnedLesions, trend: Curve, start: Floats | None = None, tolerance: float = 1e-6
    ) -> Floats:
        """The coefficients (modes × knots), by Newton steps solved with conjugate gradients."""
        likelihood = _Likelihood(self, data, trend, _FLOOR)
        coefficients = self._smoothed_average(data) if start is None else start
        loss, probability = self._objective(likelihood, coefficients)
        for _ in range(_MAX_NEWTON_STEPS):
            slope = self.space.collect(likelihood.slope(probability)) + self._penalise(coefficients)
            step = self._newton_step(likelihood, probability, slope)
            promised = -_dot(step, slope)
            for length in 0.5 ** np.arange(12):
                trial = coefficients + np.float32(length) * step
                trial_loss, probability = self._objective(likelihood, trial)
                if trial_loss <= loss - 0.1 * length * promised:
                    break
            else:
                break  # at the optimum, as far as single precision can tell
            coefficients, loss = trial, trial_loss
            if promised < tolerance * loss:
                break
        return coefficients

    def loss(self, coefficients: Floats, data: BinnedLesions, trend: Curve) -> float:
        """The negative log-likelihood of `data`, without the binomial coefficients."""
        return _Likelihood(self, data, trend, 0.0).evaluate(self.space.evaluate(coefficients))[0]

    def maps(self, coefficients: Floats) -> Floats:
        """f at each voxel, as coefficients of `basis` (coefficients × voxels)."""
        return self.modes.astype(np.float32) @ self.space.evaluate(coefficients)

    def adopt(self, other: "PenalisedSpline", coefficients: Floats) -> Floats:
        """A fit made with other knots, carried over to these as a start."""
        values = np.linspace(self.basis.start, self.basis.stop, 64)
        ours, theirs = (spline.basis.design(values) @ spline.modes for spline in (self, other))
        change = np.linalg.lstsq(ours, theirs)[0].astype(np.float32)
        return self.space.adopt(other.space, np.tensordot(change, coefficients, 1))

    def _objective(self, likelihood: "_Likelihood", coefficients: Floats) -> tuple[float, Floats]:
        loss, probability = likelihood.evaluate(self.space.evaluate(coefficients))
        return loss + _dot(coefficients, self._penalise(coefficients)) / 2, probability

    def _penalise(self, coefficients: Floats) -> Floats:
        total = along_axis(self._differences[0], coefficients, 0)
        for axis in (1, 2):
            total += along_axis(self._differences[axis], coefficients, axis)
        total *= self._stiffness
        total += self._ridge * coefficients
        return total

    def _newton_step(self, likelihood: "_Likelihood", probability: Floats, slope: Floats) -> Floats:
        curvature = likelihood.curvature(probability)
        modes = np.arange(len(curvature))
        x, y, z = np.ix_(*(np.diag(matrix) for matrix in self._differences))
        diagonal = self.space.collect(curvature[modes, modes], power=2)
        diagonal += self._stiffness * (x + y + z) + self._ridge
        step, residual = np.zeros_like(slope), -slope
        direction = residual / diagonal
        size = first_size = _dot(residual, direction)
        for _ in range(_MAX_CG_STEPS):
            if size <= 0.003 * first_size:
                break
            bent = np.einsum("jkv,kv->jv", curvature, self.space.evaluate(direction))
            product = self.space.collect(bent) + self._penalise(direction)
            length = size / _dot(direction, product)
            step += length * direction
            residual -= length * product
            scaled = residual / diagonal
            size, previous = _dot(residual, scaled), size
            direction *= size / previous
            direction += scaled
        return step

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

    def evaluate(self, maps: Floats) -> tuple[float, Floats]:
        """The loss, and the probabilities (bins × voxels)."""
        odds = self._design @ maps
        odds += self._offset
        excess = 0.0
        if odds.max() > 30:
            excess = float(self._people @ np.maximum(odds - 30, 0).sum(axis=1, dtype=float))
        np.exp(np.clip(odds, -40, 30, out=odds), out=odds)
        loss = (self._people @ np.log1p(odds)).sum(dtype=float) - _dot(self._counts, maps)
        odds /= 1 + odds
        return float(loss) + excess - self._constant, odds

    def slope(self, probability: Floats) -> Floats:
        return self._weighted @ probability - self._counts

    def curvature(self, probability: Floats) -> Floats:
        """Modes × modes × voxels."""
        modes = len(self._weighted)
        products = (self._weighted[:, None] * self._design.T).reshape(modes * modes, -1)
        return (products @ (probability * (1 - probability))).reshape(modes, modes, -1)


def _per_mode(weights: NDArray) -> Floats:
    return weights.astype(np.float32).reshape(-1, 1, 1, 1)


def _dot(first: Floats, second: Floats) -> float:
    """Summed in pieces, since one long single-precision sum loses the digits that Newton needs."""
    first, second = first.ravel(), second.ravel()
    whole = len(first) - len(first) % 512
    pieces = np.einsum("ij,ij->i", first[:whole].reshape(-1, 512), second[:whole].reshape(-1, 512))
    return float(pieces.sum(dtype=float) + first[whole:] @ second[whole:])

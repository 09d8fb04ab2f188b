"""Choice of the penalised spline's smoothing, by cross-validation over people."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from smallvessel.algorithms.stats.lesion_masks import BinnedLesions
from smallvessel.algorithms.stats.lesion_penalised import PenalisedSpline, Smoothing
from smallvessel.algorithms.stats.lesion_trend import fit_trend
from smallvessel.algorithms.stats.settings import LesionModelSettings
from smallvessel.algorithms.stats.splines import Floats

_KNOTS_MM = (2.0, 3.0, 4.0, 6.0, 8.0, 12.0, 16.0)
_LADDERS: dict[str, tuple[float, ...]] = {
    "space": tuple(2.5**power for power in range(-4, 7)),
    "covariate": tuple(6.0**power for power in range(-3, 6)),
    "intervals": (1, 2, 4, 8),
}
# A few bins for each knot interval rank the candidates as all bins would, far sooner.
_BINS = 16
_FIT_TOLERANCE = 3e-4
_WORTHWHILE_GAIN = 1e-4


def stratified_folds(values: NDArray, folds: int, seed: int) -> NDArray[np.intp]:
    """A fold for each person, dealt at random among neighbours in `values`."""
    rng = np.random.default_rng(seed)
    dealt = np.concatenate([rng.permutation(folds) for _ in range(0, len(values), folds)])
    return dealt[np.argsort(np.argsort(values, kind="stable"))]


def choose_smoothing(
    mask: NDArray[np.bool_],
    spacing: NDArray,
    shares: sparse.csr_array,
    values: NDArray,
    settings: LesionModelSettings,
) -> tuple[Smoothing, dict[Smoothing, float]]:
    """The best smoothing, and the held-out loss a person of each one tried.

    Each setting in turn moves along its ladder for as long as the loss falls.
    """
    score = _CrossValidation(mask, spacing, shares, values, settings)
    knots = tuple(knot for knot in _KNOTS_MM if knot >= spacing.min() - 0.01) or _KNOTS_MM[-1:]
    ladders = {**_LADDERS, "knot_mm": knots}
    best = Smoothing(knot_mm=min(knots, key=lambda knot: abs(knot - 2 * spacing.min())))
    for name in ("covariate", "space", "covariate", "intervals", "knot_mm", "space"):
        ladder = ladders[name]
        start = ladder.index(getattr(best, name))
        for rungs in (ladder[start + 1 :], ladder[:start][::-1]):
            for rung in rungs:
                candidate = replace(best, **{name: rung})  # type: ignore[arg-type]
                if score(best) * (1 - _WORTHWHILE_GAIN) <= score(candidate):
                    break
                best = candidate
            if getattr(best, name) != ladder[start]:
                break
    return best, score.losses


class _CrossValidation:
    def __init__(
        self,
        mask: NDArray[np.bool_],
        spacing: NDArray,
        shares: sparse.csr_array,
        values: NDArray,
        settings: LesionModelSettings,
    ) -> None:
        self.losses: dict[Smoothing, float] = {}
        span = (float(values.min()), float(values.max()))
        self._geometry = (mask, spacing, span)
        self._people = len(values)
        fold = stratified_folds(values, settings.folds, settings.seed)
        bins, loads = min(settings.bins, _BINS), shares.sum(axis=1, dtype=float)
        self._folds = [
            (
                BinnedLesions.count(shares[np.flatnonzero(~held)], values[~held], bins),
                BinnedLesions.count(shares[np.flatnonzero(held)], values[held], bins),
                fit_trend(values[~held], loads[~held], span),
            )
            for held in (fold == number for number in np.unique(fold))
        ]
        # A fit starts from its own fold's best fit, so nothing held out leaks into it.
        self._best_fits: list[Floats] = []
        self._best_spline: PenalisedSpline | None = None

    def __call__(self, smoothing: Smoothing) -> float:
        if smoothing not in self.losses:
            spline = PenalisedSpline(*self._geometry, smoothing)
            fits, total = [], 0.0
            for number, (training, held_out, trend) in enumerate(self._folds):
                start = None
                if self._best_spline is not None:
                    start = spline.adopt(self._best_spline, self._best_fits[number])
                fits.append(spline.fit(training, trend, start, _FIT_TOLERANCE))
                total += spline.loss(fits[-1], held_out, trend) / self._people
            if total < min(self.losses.values(), default=np.inf):
                self._best_fits, self._best_spline = fits, spline
            self.losses[smoothing] = total
        return self.losses[smoothing]

"""Slow change of the scanner's gain during a run (Vos et al. 2017)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares

from smallvessel.algorithms.diffusion import harmonics
from smallvessel.algorithms.diffusion.alignment import sample_points, values_at
from smallvessel.algorithms.diffusion.gradients import Gradients
from smallvessel.algorithms.diffusion.masking import brain_mask
from smallvessel.algorithms.diffusion.series import Series

FEWEST_WEIGHTED = 20
# A slope that is less certain than this would add more error than it removes.
LARGEST_UNCERTAINTY = 0.01


@dataclass(frozen=True, eq=False)
class Drift:
    gains: NDArray
    """Divide each volume by this. It also evens out the runs of a series."""
    percent: float | None
    """The largest change from the start to the end of a run; None if no run can tell."""


def estimate_drift(series: Series) -> Drift:
    """Fit the course of the mean brain signal in each run, after motion correction."""
    mask = series.dwi.with_data(brain_mask(series.mean_b0(), series.mean_weighted()))
    points = sample_points(mask, 50000)
    pairs = [values_at(series.volume(i), points, series.transform(i)) for i in range(len(series.gradients))]
    always = np.all([within for _, within in pairs], axis=0)
    chosen = always if always.sum() > 1000 else slice(None)
    means = [
        values[chosen].mean() * np.linalg.det(series.transform(i)) for i, (values, _) in enumerate(pairs)
    ]
    return drift_of_means(np.maximum(means, 1e-20), series.head_gradients(), series.runs)


def drift_of_means(means: NDArray, gradients: Gradients, runs: NDArray) -> Drift:
    """As `estimate_drift`, from each volume's mean signal."""
    gains, changes = np.ones(len(means)), []
    first_level, scale = None, 1.0
    for run in dict.fromkeys(runs):
        here = np.flatnonzero(runs == run)
        course = _course(np.log(means[here]), gradients.subset(here))
        if course is not None:
            gains[here] = np.exp(course - course[0])
            changes.append(100 * float(gains[here[-1]] - 1))
        b0s = here[gradients.is_b0[here]]
        if len(b0s):
            level = float(np.median(means[b0s] / gains[b0s]))
            first_level = first_level or level
            scale = level / first_level
        gains[here] *= scale
        scale = gains[here[-1]]  # a run without a b0 carries on where the last one ended
    return Drift(gains, max(changes, key=abs) if changes else None)


def _course(logs: NDArray, gradients: Gradients) -> NDArray | None:
    """From the b0s if they span the run, quadratic from four up. Else linear, from the weighted volumes."""
    time = np.linspace(0, 1, len(logs))
    b0_times = time[gradients.is_b0]
    if len(b0_times) >= 2 and np.ptp(b0_times) >= 0.6 and len(logs) > len(b0_times):
        thirds = np.unique(np.minimum((3 * b0_times).astype(int), 2))
        terms = np.vander(time, 3 if len(b0_times) >= 4 and len(thirds) == 3 else 2)
        return terms @ _robust_fit(terms[gradients.is_b0], logs[gradients.is_b0])
    shells = [shell for shell in gradients.shells() if len(shell.indices) >= FEWEST_WEIGHTED]
    if not shells:
        return None
    # Each shell has its own level, and its own dependence on direction, which must not pass for drift.
    rows = np.concatenate([shell.indices for shell in shells])
    angular = harmonics.basis(gradients.directions[rows], 2)
    design = np.column_stack([time[rows], *(angular * np.isin(rows, s.indices)[:, None] for s in shells)])
    solution = _robust_fit(design, logs[rows])
    variance = ((logs[rows] - design @ solution) ** 2).sum() / (len(rows) - design.shape[1])
    uncertainty = np.sqrt(variance * np.linalg.inv(design.T @ design + 1e-9 * np.eye(len(solution)))[0, 0])
    return solution[0] * time if uncertainty < LARGEST_UNCERTAINTY else None


def _robust_fit(design: NDArray, values: NDArray) -> NDArray:
    start = np.linalg.lstsq(design, values, rcond=None)[0]
    return least_squares(
        lambda x: design @ x - values, start, lambda _: design.copy(), loss="soft_l1", f_scale=0.005
    ).x

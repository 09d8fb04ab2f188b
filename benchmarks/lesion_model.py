"""Accuracy, time and memory of the lesion probability model. Needs SMALLVESSEL_DATA.

python benchmarks/lesion_model.py simulation   the paper's simulation at 91×109×91×60
python benchmarks/lesion_model.py real         held-out likelihood on the 29 real masks
"""

import argparse
import os
import resource
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, optimize

from smallvessel.algorithms.image.volume import Volume, bounding_box
from smallvessel.algorithms.stats.lesion_masks import BinnedLesions, LesionMasks
from smallvessel.algorithms.stats.lesion_model import LesionAtlas, fit_atlas
from smallvessel.algorithms.stats.lesion_penalised import Smoothing
from smallvessel.algorithms.stats.lesion_selection import stratified_folds
from smallvessel.algorithms.stats.lesion_simulation import simulate_masks
from smallvessel.algorithms.stats.settings import LesionModelSettings
from smallvessel.interfaces.io.images import load_mask
from smallvessel.interfaces.io.participants import read_participants

BINS = 60
CLIP = 1e-4
PAPER = LesionModelSettings(fit="paper")


def real_masks() -> tuple[LesionMasks, NDArray]:
    folder = Path(os.environ["SMALLVESSEL_DATA"]) / "lesion-masks"
    people = read_participants(folder)
    masks = (load_mask(next(folder.glob(f"sub-{subject}_*"))) for subject in people.subjects)
    ages = [people.covariates(subject)["age"] for subject in people.subjects]
    return LesionMasks.from_volumes(masks), np.array(ages)


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    start = time.process_time()
    return function(*arguments), time.process_time() - start


def chosen(atlas: LesionAtlas) -> Smoothing:
    row: dict[str, Any] = next(row for row in atlas.selection if row["chosen"])
    return Smoothing(row["knot_mm"], row["intervals"], row["space"], row["covariate"])


def simulated_cohort() -> tuple[LesionMasks, NDArray, Callable[[Callable[[int], NDArray]], float]]:
    """Masks, ages, and the mean squared error of an estimate."""
    real, _ = real_masks()
    grid, rng = real.blocks.grid, np.random.default_rng(0)
    average = ndimage.gaussian_filter(real.shares.mean(axis=0).reshape(grid.shape), 1)
    factors = (np.linspace(0.2, 2, BINS) ** 1.5).astype(np.float32)
    ages = np.repeat(np.arange(BINS), rng.integers(1, 24, BINS))

    def truth(age: int) -> NDArray:
        return np.minimum(average * factors[age], 0.9)

    def error(estimate: Callable[[int], NDArray]) -> float:
        return float(np.mean([np.mean((estimate(age) - truth(age)) ** 2) for age in range(BINS)]))

    drawn = simulate_masks(map(truth, ages), rng)
    masks = LesionMasks.from_volumes(Volume(mask, grid.affine) for mask in drawn)
    print(f"{len(ages)} people on {grid.shape} × {BINS}", flush=True)
    return masks, ages.astype(float), error


def simulation() -> None:
    masks, values, error = simulated_cohort()
    grid = masks.blocks.grid
    ours, searching = timed(fit_atlas, masks, values, LesionModelSettings())
    _, fitting = timed(fit_atlas, masks, values, LesionModelSettings(), chosen(ours))
    print(f"{chosen(ours)}, of {len(ours.selection)} tried; MSE {error(ours.probability):.3g}", flush=True)
    paper, paper_time = timed(fit_atlas, masks, values, PAPER)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20

    counts = BinnedLesions.count(masks.shares, values, BINS)
    raw = (counts.lesions.toarray() / counts.people[:, None]).reshape(BINS, *grid.shape)
    _, one_filter = timed(ndimage.gaussian_filter, np.ascontiguousarray(np.moveaxis(raw, 0, -1)), 1.5)
    best = optimize.minimize_scalar(
        lambda sigma: error(ndimage.gaussian_filter(raw, sigma).__getitem__),
        bounds=(0.5, 3),
        options={"xatol": 0.03},
    )
    print(f"MSE, raw average: {error(raw.__getitem__):.3g}")
    print(f"MSE, best isotropic smoothing (σ {best.x:.2f}): {best.fun:.3g}")
    print(f"MSE, the paper's fit: {error(paper.probability):.3g}")
    print(f"MSE, default: {error(ours.probability):.3g}, {1 - error(ours.probability) / best.fun:.0%} under")
    print(f"one gaussian_filter call: {one_filter:.2f} s; peak memory of the fits: {peak:.2f} GB")
    for name, seconds in (("one fit", fitting), ("cross-validation", searching), ("paper", paper_time)):
        print(f"{name}: {seconds:.1f} s, {seconds / one_filter:.1f} calls")


def log_likelihood(mask: NDArray, probability: NDArray) -> float:
    clipped = probability.astype(float).clip(CLIP, 1 - CLIP)
    return float(np.log(np.where(mask, clipped, 1 - clipped)).sum())


def smoothed(masks: NDArray, ages: NDArray, at: NDArray, sigma: float) -> list[NDArray]:
    """Isotropic smoothing over 2 mm voxels and one-year bins, normalised so that empty bins do no harm."""
    distance = (at[:, None] - ages) ** 2
    weights = np.exp(-(distance - distance.min(axis=1, keepdims=True)) / (2 * sigma**2))
    averages = np.tensordot((weights / weights.sum(axis=1, keepdims=True)).astype(np.float32), masks, 1)
    return [ndimage.gaussian_filter(average, sigma) for average in averages]


def real() -> None:
    """Five outer folds; every method is tuned on the training people alone."""
    shares, ages = real_masks()
    grid = shares.blocks.grid
    binary = shares.shares.toarray().reshape(-1, *grid.shape) >= 0.5
    masks = LesionMasks.from_volumes(Volume(mask, grid.affine) for mask in binary)
    box = bounding_box(binary.any(axis=0), 10)
    dense = binary[(slice(None), *box)].astype(np.float32)

    def smoothing_score(training: NDArray, held: NDArray, sigma: float) -> float:
        maps = smoothed(dense[training], ages[training], ages[held], sigma)
        return sum(map(log_likelihood, dense[held] > 0, maps))

    totals = dict.fromkeys(("default", "paper", "isotropic"), 0.0)
    outer = stratified_folds(ages, 5, seed=1)
    for fold in range(5):
        training, held = np.flatnonzero(outer != fold), np.flatnonzero(outer == fold)
        scores = {}
        for name, settings in (("default", LesionModelSettings()), ("paper", PAPER)):
            atlas = fit_atlas(masks.select(training), ages[training], settings)
            scores[name] = sum(
                log_likelihood(binary[at][box], atlas.probability(ages[at])[box]) for at in held
            )
        inner = stratified_folds(ages[training], 5, seed=0)
        sigma = max(
            (1.5, 2, 2.5, 3, 4, 5),
            key=lambda width: sum(
                smoothing_score(training[inner != part], training[inner == part], width) for part in range(5)
            ),
        )
        scores["isotropic"] = smoothing_score(training, held, sigma)
        print(f"fold {fold}, σ {sigma}:", {name: round(score) for name, score in scores.items()}, flush=True)
        totals = {name: total + scores[name] for name, total in totals.items()}
    print(
        "held-out log-likelihood a person:", {name: round(sum_ / len(ages)) for name, sum_ in totals.items()}
    )


if __name__ == "__main__":
    commands = {"simulation": simulation, "real": real}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("command", choices=commands)
    commands[parser.parse_args().command]()

"""Training of stage one, of stage two, and of the infarct network."""

import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from smallvessel.algorithms.cnn.model import Stage
from smallvessel.algorithms.cnn.regions import Region
from smallvessel.algorithms.simulation.infarcts import often_injured
from smallvessel.algorithms.simulation.patches import infarct_patch, lesion_cube, lesion_patch, region_patch
from smallvessel.algorithms.simulation.sources import Sources
from smallvessel.algorithms.training.batches import (
    Batch,
    PatchCutter,
    Variation,
    training_round,
    unvaried,
    validation_batches,
)
from smallvessel.algorithms.training.export import load_weights, to_onnx
from smallvessel.algorithms.training.fitting import Progress, Run, fit, mixed_precision
from smallvessel.algorithms.training.losses import lesion_loss, region_loss
from smallvessel.algorithms.training.networks import build_network
from smallvessel.algorithms.training.settings import Recipe

THRESHOLDS = np.round(np.arange(0.1, 0.91, 0.05), 2)
_TIED_DICE = 0.02
_BRANCH_RATE = 0.15  # the share of the learning rate that is left when the trunk ends


@dataclass(frozen=True)
class Trainer:
    """Trains stages, with checkpoints in `scratch`. The same call again resumes."""

    scratch: Path
    seed: int = 0
    threads: int = 1
    progress: Progress = lambda run, done, steps, remark: None

    def regions(self, sources: Sources, recipe: Recipe, start: Stage | None = None) -> tuple[Stage, float]:
        """Stage one, and its mean Dice over the regions of the validation scans."""
        network = self._network(recipe, False, start, 0)
        score = partial(_region_dice, validation=validation_batches(sources, region_patch, recipe))
        batches = self._batches("regions", sources, region_patch, recipe)
        run = Run("regions", recipe.steps, (1, 0), region_loss, batches, score)
        network.load_state_dict(fit(network, recipe, run, self.scratch, self.progress)[0])
        dice = score(network)
        return Stage((to_onnx(network, recipe, False),), recipe.dimensions, recipe.channels, quick=True), dice

    def lesions(
        self, sources: Sources, recipe: Recipe, start: Stage | None = None, finest_pixel_mm: float = 1.0
    ) -> tuple[Stage, float, float]:
        """Stage two, its threshold and its validation Dice. `start` may be either stage of a model."""
        cut: PatchCutter = lesion_cube
        if recipe.dimensions == 2:
            cut = partial(lesion_patch, finest_pixel_mm=finest_pixel_mm)
        validation = validation_batches(sources, cut, recipe)
        branch_steps = max(1, round(recipe.branch_share * recipe.steps / len(recipe.betas)))
        trunk_steps = recipe.steps - branch_steps * len(recipe.betas) if recipe.branch_share < 1 else 0

        def train(network: nn.Module, name: str, steps: int, beta: float, branch: bool) -> list[dict]:
            run = Run(
                name,
                steps,
                (_BRANCH_RATE if trunk_steps > 0 else 1, 0) if branch else (1, _BRANCH_RATE),
                partial(lesion_loss, beta=beta),
                self._batches(name, sources, cut, recipe),
                (lambda n: float(_sweep(_predict(n, validation), validation).max())) if branch else None,
                recipe.snapshots if branch else (),
            )
            return fit(network, recipe, run, self.scratch, self.progress)

        trunk = None
        if trunk_steps > 0:
            network = self._network(recipe, True, start, None)
            (trunk,) = train(network, "lesions trunk", trunk_steps, float(np.mean(recipe.betas)), False)
        members, summed = [], torch.zeros(())
        for number, beta in enumerate(recipe.betas):
            network = self._network(recipe, True, start, number)
            if trunk:
                network.load_state_dict(trunk)
            for weights in train(network, f"lesions branch {number + 1}", branch_steps, beta, True):
                network.load_state_dict(weights)
                summed = summed + _predict(network, validation)
                members.append(to_onnx(network, recipe, True))
        dice = _sweep(summed / len(members), validation)
        threshold = recipe.threshold or choose_threshold(dice)
        stage = Stage(tuple(members), recipe.dimensions, recipe.channels, finest_pixel_mm, quick=True)
        return stage, threshold, float(np.interp(threshold, THRESHOLDS, dice))

    def infarcts(self, sources: Sources, recipe: Recipe, start: Stage | None = None) -> tuple[Stage, float]:
        """The infarct network, and its validation Dice. `start` may be any stage of a model."""
        network = self._network(recipe, False, start, None)
        validation = validation_batches(sources, infarct_patch, recipe, often_injured)

        def score(network: nn.Module) -> float:
            return float(np.interp(0.5, THRESHOLDS, _sweep(_predict(network, validation), validation)))

        batches = self._batches("infarcts", sources, infarct_patch, recipe, often_injured)
        run = Run("infarcts", recipe.steps, (1, 0), partial(lesion_loss, beta=0.5), batches, score)
        network.load_state_dict(fit(network, recipe, run, self.scratch, self.progress)[0])
        dice = score(network)
        exported = to_onnx(network, recipe, False, lesion_only=True)
        return Stage((exported,), recipe.dimensions, recipe.channels, quick=True), dice

    def _network(self, recipe: Recipe, stage_two: bool, start: Stage | None, member: int | None) -> nn.Module:
        """A `member` starts from its like in `start`; None starts from the mean of them all."""
        torch.manual_seed(self.seed + (member or 0))
        network = build_network(recipe, stage_two)
        if start and (start.dimensions, start.channels) == (recipe.dimensions, recipe.channels):
            if member is None:
                load_weights(network, *start.networks)
            else:
                load_weights(network, start.networks[member * len(start.networks) // len(recipe.betas)])
        return network

    def _batches(
        self, name: str, sources: Sources, cut: PatchCutter, recipe: Recipe, vary: Variation = unvaried
    ) -> Callable[[int], Iterator[Batch]]:
        stream = (self.seed, zlib.crc32(name.encode()))
        return lambda number: training_round(sources, cut, recipe, (*stream, number), self.threads, vary)


def choose_threshold(dice: NDArray) -> float:
    """Of the `THRESHOLDS` that tie for the best Dice, that nearest to one half.

    The curve is flat, and its very top moves from 0.2 to 0.7 between one training and the next.
    """
    tied = THRESHOLDS[dice >= dice.max() - _TIED_DICE]
    return float(tied[np.abs(tied - 0.5).argmin()])


@torch.no_grad()
def _logits(network: nn.Module, inputs: Tensor) -> Tensor:
    device = next(network.parameters()).device
    with mixed_precision(device):
        return network.eval()(inputs.to(device)).float().cpu()


def _predict(network: nn.Module, validation: list[Batch]) -> Tensor:
    return torch.stack([_logits(network, inputs).softmax(1)[:, -1] for inputs, _, _ in validation])


def _sweep(probabilities: Tensor, validation: list[Batch]) -> NDArray:
    """Mean Dice over the validation scans at each threshold. A few pixels astray count for little."""
    scores = []
    for probability, (_, target, weight) in zip(probabilities, validation, strict=True):
        scored = weight.numpy() > 0
        values, truth = probability.numpy()[scored], target[..., -1].numpy()[scored] > 0.5
        marked = (values[values >= THRESHOLDS[0], None] >= THRESHOLDS).sum(0)
        found = (values[truth, None] >= THRESHOLDS).sum(0)
        scores.append((2 * found + 10) / (marked + truth.sum() + 10))
    return np.mean(scores, 0)


def _region_dice(network: nn.Module, validation: list[Batch]) -> float:
    count = len(Region)
    confusion: NDArray = np.zeros(count**2)
    for inputs, target, weight in validation:
        pairs = _logits(network, inputs).argmax(1) * count + target.argmax(-1)
        confusion += np.bincount(pairs[weight > 0].numpy(), minlength=count**2)
    confusion = confusion.reshape(count, count)
    sizes = confusion.sum(0) + confusion.sum(1)
    return float(np.mean(2 * confusion.diagonal()[sizes > 0] / sizes[sizes > 0]))

"""Batches of patches from simulated or real heads, the same for the same seed and step."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch

from smallvessel.algorithms.simulation.patches import Patch
from smallvessel.algorithms.simulation.phantom import Phantom
from smallvessel.algorithms.simulation.sources import Sources
from smallvessel.algorithms.training.settings import Recipe

PatchCutter = Callable[[Phantom, np.random.Generator, int], Patch]
Variation = Callable[[Phantom, np.random.Generator], Phantom]
Batch = tuple[torch.Tensor, torch.Tensor, torch.Tensor]

ROUND_STEPS = 40  # steps between checkpoints, which share one set of phantoms
_VALIDATION_PATCHES = 8
_ECHO_AFTER = 10
_BATCHES_OF_A_VARIATION = 3


def unvaried(phantom: Phantom, rng: np.random.Generator) -> Phantom:
    """The phantom as it is."""
    return phantom


def training_round(
    sources: Sources,
    cut: PatchCutter,
    recipe: Recipe,
    seed: Sequence[int],
    threads: int,
    vary: Variation = unvaried,
) -> Iterator[Batch]:
    """Batches without end, each with one patch from each of a new set of phantoms.

    `vary` makes a changed phantom for less than a new one costs, and is called every few batches.
    """
    generators = np.random.default_rng(seed).spawn(recipe.batch_size)
    sizes = [recipe.patch_size] * len(generators)
    with ThreadPoolExecutor(threads) as pool:
        phantoms = list(pool.map(sources.draw, generators))
        while True:
            echoes = []
            for number in range(_ECHO_AFTER):
                if number % _BATCHES_OF_A_VARIATION == 0:
                    varied = list(pool.map(vary, phantoms, generators))
                yield (batch := _stack(list(pool.map(cut, varied, generators, sizes))))
                echoes += [batch] * (recipe.dimensions == 2)
            # Simulating slices costs half as much as learning from them, so each is seen mirrored too.
            yield from ((inputs.flip(2), target.flip(1), weight.flip(1)) for inputs, target, weight in echoes)


def validation_batches(
    sources: Sources, cut: PatchCutter, recipe: Recipe, vary: Variation = unvaried
) -> list[Batch]:
    """One batch for each validation scan. The training seed does not change them."""
    batches = []
    for number in range(recipe.validation_scans):
        rng = np.random.default_rng(number)
        phantom = vary(sources.validation[number % len(sources.validation)](rng), rng)
        batches.append(_stack([cut(phantom, rng, recipe.patch_size) for _ in range(_VALIDATION_PATCHES)]))
    return batches


def _stack(patches: list[Patch]) -> Batch:
    inputs = torch.from_numpy(np.stack([patch.inputs for patch in patches]))
    if inputs.ndim == 4:
        inputs = inputs.contiguous(memory_format=torch.channels_last)
    target = torch.from_numpy(np.stack([patch.target for patch in patches]))
    return inputs, target, torch.from_numpy(np.stack([patch.weight for patch in patches]))

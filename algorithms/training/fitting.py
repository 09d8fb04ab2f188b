"""One run of gradient descent, which checkpoints itself and resumes where it was killed."""

import copy
import ctypes
import os
import platform
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from smallvessel.algorithms.errors import InputError
from smallvessel.algorithms.training.batches import ROUND_STEPS, Batch
from smallvessel.algorithms.training.optimiser import Optimiser
from smallvessel.algorithms.training.settings import Recipe

Weights = dict[str, Tensor]
Progress = Callable[[str, int, int, str], None]  # run, steps done, steps in all, remark
_WARM_UP_STEPS = 40
_VALIDATIONS = 3  # in the last quarter of a run


@dataclass(frozen=True)
class Run:
    """A stretch of training. Its learning rate goes linearly between two shares of the recipe's."""

    name: str
    steps: int
    rates: tuple[float, float]
    loss: Callable[[Tensor, Tensor, Tensor], Tensor]
    batches: Callable[[int], Iterator[Batch]]  # those of the round with this number
    score: Callable[[nn.Module], float] | None = None  # keep the best weights; None keeps the last
    snapshots: tuple[float, ...] = ()  # or keep those at these shares of the run


def best_device() -> torch.device:
    """A GPU where there is one."""
    if torch.cuda.is_available():
        return torch.device("cuda")
    return torch.device("mps" if torch.backends.mps.is_available() else "cpu")


def mixed_precision(device: torch.device) -> AbstractContextManager:
    """bfloat16 where the hardware has it: emulated, it is slower than float32."""
    if device.type == "cuda":
        native = torch.cuda.is_bf16_supported(including_emulation=False)
    else:
        native = device.type == "cpu" and getattr(torch.cpu, "_is_avx512_bf16_supported", bool)()
    return torch.autocast(device.type, torch.bfloat16, enabled=native)


def keep_freed_memory() -> None:
    """Stop glibc from returning each activation to the kernel, which takes a third of a CPU step."""
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_threshold = -1, -3
        for option in (trim_threshold, mmap_threshold):
            ctypes.CDLL(None).mallopt(option, 2**30)


def fit(network: nn.Module, recipe: Recipe, run: Run, scratch: Path, progress: Progress) -> list[Weights]:
    """Train `network` in place, and return the weights that the run keeps."""
    device = best_device()
    network.to(device)
    optimiser = Optimiser(network, recipe)
    checkpoint = scratch / f"{run.name.replace(' ', '-')}.pt"
    state: dict[str, Any] = {"step": 0, "kept": [], "best": -1.0}
    if checkpoint.exists():
        state = torch.load(checkpoint, map_location="cpu", weights_only=True)
        network.load_state_dict(state["weights"])
        optimiser.restore(state["optimiser"])
    progress(run.name, state["step"], run.steps, "")
    while (start := state["step"]) < run.steps:
        network.train()
        if start >= recipe.norm_settles * run.steps:
            for norm in (part for part in network.modules() if isinstance(part, nn.BatchNorm2d)):
                norm.eval()
        torch.manual_seed(start)
        steps = range(start, min(start + ROUND_STEPS, run.steps))
        total = 0.0
        for step, batch in zip(steps, run.batches(start // ROUND_STEPS), strict=False):
            inputs, target, weight = (tensor.to(device) for tensor in batch)
            with mixed_precision(device):
                logits = network(inputs)
            loss = run.loss(logits, target, weight)
            if not loss.isfinite():
                raise InputError(f"training diverged at step {step}", "Lower --learning-rate")
            loss.backward()
            optimiser.step(_rate(run, step) if recipe.optimiser == "muon" else 1.0)
            total += loss.item()
            if step + 1 in (round(share * run.steps) for share in run.snapshots):
                state["kept"].append(copy.deepcopy(network.state_dict()))
        remark = f"loss {total / len(steps):.3f}" + _validate(network, run, steps, state)
        state |= {"step": steps.stop, "weights": network.state_dict(), "optimiser": optimiser.state()}
        torch.save(state, partial := checkpoint.with_suffix(".partial"))
        os.replace(partial, checkpoint)
        progress(run.name, steps.stop, run.steps, remark)
    return state["kept"] or [copy.deepcopy(network.state_dict())]


def _rate(run: Run, step: int) -> float:
    first, last = run.rates
    warm = min(1, (step + 1) / min(_WARM_UP_STEPS, run.steps / 8))
    return warm * (first + (last - first) * step / run.steps)


def _validate(network: nn.Module, run: Run, steps: range, state: dict[str, Any]) -> str:
    due = any(steps.start < round((1 - n / 8) * run.steps) <= steps.stop for n in range(_VALIDATIONS))
    if run.snapshots or not run.score or not due:
        return ""
    if (score := run.score(network)) > state["best"]:
        state |= {"best": score, "kept": [copy.deepcopy(network.state_dict())]}
    return f", validation Dice {score:.3f}"

"""Losses. Logits have their classes on axis 1, and targets on the last axis."""

import torch
from torch import Tensor

_SMOOTH_PIXELS = 12.0


def tversky_loss(predicted: Tensor, truth: Tensor, beta: float) -> Tensor:
    """One minus the Tversky index over the last axis. `beta` weighs misses, 1 − β false alarms."""
    found = (predicted * truth).sum(-1)
    weighted = (1 - beta) * predicted.sum(-1) + beta * truth.sum(-1)
    return 1 - (found + _SMOOTH_PIXELS) / (weighted + _SMOOTH_PIXELS)


def _flatten(logits: Tensor, target: Tensor, weight: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Log probabilities and targets as (patch, class, pixel), and weights to match."""
    log_p = logits.flatten(2).contiguous().float().log_softmax(1)
    weight = weight.flatten(1)[:, None]
    return log_p, target.movedim(-1, 1).flatten(2).contiguous() * weight, weight


def region_loss(logits: Tensor, target: Tensor, weight: Tensor) -> Tensor:
    """Cross-entropy, plus each class's Dice over the batch, which looks after the small ones."""
    log_p, target, weight = _flatten(logits, target, weight)
    predicted = log_p.exp() * weight
    overlap, total = (predicted * target).sum((0, 2)), predicted.sum((0, 2)) + target.sum((0, 2))
    dice = (2 * overlap + _SMOOTH_PIXELS) / (total + _SMOOTH_PIXELS)
    return -(log_p * target).sum() / weight.numel() + 0.5 * (1 - dice.mean())


def lesion_loss(logits: Tensor, target: Tensor, weight: Tensor, beta: float) -> Tensor:
    """Tversky loss of each patch, so that specks count, and of the batch, so that volume does.

    A network that also names the regions is held to them, which teaches it anatomy.
    """
    log_p, target, weight = _flatten(logits, target, weight)
    probability, truth = log_p[:, -1].exp(), target[:, -1]
    predicted = probability * weight[:, 0]
    each = tversky_loss(predicted, truth, beta).mean()
    if logits.shape[1] == 2:
        return each
    pooled = tversky_loss(predicted.flatten(), truth.flatten(), beta)
    missed = -(log_p[:, -1] * truth).mean()
    false_alarm = -(torch.log1p(-probability * (1 - 1e-5)) * (weight[:, 0] - truth)).mean()
    regions = -(log_p * target).sum() / weight.numel()
    return 0.5 * (each + pooled) + 4 * (missed + false_alarm) + 0.5 * regions

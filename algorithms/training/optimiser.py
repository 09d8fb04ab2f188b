"""The optimisers of a training run."""

import torch
from torch import Tensor, nn

from smallvessel.algorithms.training.settings import Recipe


class Optimiser:
    """Adam, or Muon for the inner convolutions and Adam for the rest."""

    def __init__(self, network: nn.Module, recipe: Recipe) -> None:
        self.network, self.rate = network, recipe.learning_rate
        kernels = [p for p in network.parameters() if p.ndim == 4][1:-1] if recipe.optimiser == "muon" else []
        others = [p for p in network.parameters() if all(p is not kernel for kernel in kernels)]
        # Muon takes matrices, which channels-last kernels can be viewed as.
        self.matrices = [(p, p.data.permute(0, 2, 3, 1).view(len(p), -1)) for p in kernels]
        self.parts = [torch.optim.Adam(others, self.rate)]
        if kernels:
            views = [view for _, view in self.matrices]
            self.parts.append(Muon(views, self.rate, 0.05, momentum=0.9, adjust_lr_fn="match_rms_adamw"))

    def step(self, share: float) -> None:
        """Follow the gradients, at this share of the learning rate, and clear them."""
        nn.utils.clip_grad_norm_(self.network.parameters(), 2.0)
        for kernel, view in self.matrices:
            view.grad = kernel.grad.permute(0, 2, 3, 1).reshape(view.shape)
        for part in self.parts:
            part.param_groups[0]["lr"] = share * self.rate
            part.step()
        self.network.zero_grad()

    def state(self) -> list[dict]:
        """What a checkpoint keeps."""
        return [part.state_dict() for part in self.parts]

    def restore(self, states: list[dict]) -> None:
        """Go on from a checkpoint."""
        for part, state in zip(self.parts, states, strict=True):
            part.load_state_dict(state)


class Muon(torch.optim.Muon):
    """Muon in float32. Torch's works in bfloat16, which takes a third of a step where it is emulated."""

    @torch.no_grad()
    def step(self, closure: None = None) -> None:
        """One Nesterov step, scaled to the size of Adam's."""
        (group,) = self.param_groups
        for matrix in group["params"]:
            mean = self.state[matrix].setdefault("momentum_buffer", torch.zeros_like(matrix))
            mean.lerp_(matrix.grad, 1 - group["momentum"])
            direction = _orthogonalised(matrix.grad.lerp(mean, group["momentum"]), group)
            matrix.mul_(1 - group["lr"] * group["weight_decay"])
            matrix.sub_(direction, alpha=0.2 * group["lr"] * max(matrix.shape) ** 0.5)


def _orthogonalised(matrix: Tensor, group: dict) -> Tensor:
    """Newton-Schulz iteration, which brings every singular value close to one."""
    if len(matrix) > matrix.shape[1]:
        return _orthogonalised(matrix.T, group).T
    linear, cubic, quintic = group["ns_coefficients"]
    matrix = matrix / matrix.norm().clamp(min=group["eps"])
    for _ in range(group["ns_steps"]):
        gram = matrix @ matrix.T
        matrix = linear * matrix + (cubic * gram + quintic * gram @ gram) @ matrix
    return matrix

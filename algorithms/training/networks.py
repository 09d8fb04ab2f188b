"""The residual U-Nets."""

from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from smallvessel.algorithms.cnn.regions import CONTEXT, Region
from smallvessel.algorithms.training.settings import Recipe

SLICES = 3


def _convolution(inputs: int, outputs: int, size: int = 3, stride: int = 1) -> nn.Sequential:
    return nn.Sequential(
        nn.Conv2d(inputs, outputs, size, stride, size // 2, bias=False), nn.BatchNorm2d(outputs)
    )


class _Residual(nn.Module):
    def __init__(self, channels: int, depth: int) -> None:
        super().__init__()
        layers = [_convolution(channels, channels)]
        for _ in range(depth - 1):
            layers += [nn.ReLU(inplace=True), _convolution(channels, channels)]
        self.body = nn.Sequential(*layers)

    def forward(self, x: Tensor) -> Tensor:
        return self.body(x).add_(x).relu_()


class SliceUNet(nn.Module):
    """A 2D U-Net that keeps a level at full resolution, so that specks survive.

    The fine levels cost the most time and are kept shallow.
    """

    def __init__(self, inputs: int, channels: tuple[int, ...]) -> None:
        super().__init__()
        levels = list(enumerate(pairwise(channels)))
        self.stem = _convolution(inputs, channels[0])
        self.down = nn.ModuleList(
            nn.Sequential(
                _convolution(fine, coarse, stride=2),
                nn.ReLU(inplace=True),
                _Residual(coarse, 2 if level else 1),
            )
            for level, (fine, coarse) in levels
        )
        self.narrow = nn.ModuleList(_convolution(coarse, fine, 1) for _, (fine, coarse) in levels)
        self.up = nn.ModuleList(_Residual(fine, 2 if level else 1) for level, (fine, _) in levels)
        self.head = nn.Conv2d(channels[0], len(Region), 3, padding=1)

    def forward(self, x: Tensor) -> Tensor:
        features = [self.stem(x).relu_()]
        for down in self.down:
            features.append(down(features[-1]))
        x = features.pop()
        for level in reversed(range(len(features))):
            x = functional.interpolate(self.narrow[level](x), scale_factor=2.0)
            x = self.up[level](x.add_(features[level]))
        return self.head(x)


def input_channels(recipe: Recipe, with_context: bool) -> int:
    """How many images a network takes."""
    return (SLICES if recipe.dimensions == 2 else 1) + with_context * len(CONTEXT)


def build_network(recipe: Recipe, with_context: bool) -> nn.Module:
    """An untrained network that gives logits, those of lesion last."""
    inputs = input_channels(recipe, with_context)
    if recipe.dimensions == 2:
        return SliceUNet(inputs, recipe.channels).to(memory_format=torch.channels_last)
    from monai.networks.nets import UNet  # takes seconds to import

    strides = (2,) * (len(recipe.channels) - 1)
    return UNet(3, inputs, 2, recipe.channels, strides, num_res_units=2, norm="batch", dropout=0.1)

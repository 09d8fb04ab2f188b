"""From torch to ONNX, and back again for fine-tuning."""

import io
import warnings

import onnx
import torch
from onnx import numpy_helper
from torch import Tensor, nn

from smallvessel.algorithms.training.networks import input_channels
from smallvessel.algorithms.training.settings import Recipe

_PREFIX = "network."


class Probabilities(nn.Module):
    """What inference runs: every region's probability, or that of lesion alone."""

    def __init__(self, network: nn.Module, lesion_only: bool) -> None:
        super().__init__()
        self.network, self.lesion_only = network, lesion_only

    def forward(self, x: Tensor) -> Tensor:
        # Spelt out, because ONNX Runtime transposes the whole image around a softmax over channels.
        logits = self.network(x)
        odds = (logits - logits.amax(1, keepdim=True)).exp()
        return (odds[:, -1:] if self.lesion_only else odds) / odds.sum(1, keepdim=True)


def to_onnx(network: nn.Module, recipe: Recipe, stage_two: bool, lesion_only: bool = False) -> bytes:
    """A graph for any batch and image size. Batch norm stays unfolded, so that training can go on."""
    side = 2 ** len(recipe.channels)
    example = torch.zeros(1, input_channels(recipe, stage_two), *[side] * recipe.dimensions)
    free = {0: "batch"} | {2 + axis: f"side{axis}" for axis in range(recipe.dimensions)}
    stream = io.BytesIO()
    with warnings.catch_warnings():
        # The tracing exporter is deprecated, but its successor writes local paths into the graph.
        warnings.simplefilter("ignore")
        torch.onnx.export(
            Probabilities(network.cpu(), stage_two or lesion_only).eval(),
            (example,),
            stream,
            dynamo=False,
            do_constant_folding=False,
            opset_version=17,
            input_names=["image"],
            output_names=["probability"],
            dynamic_axes={"image": free, "probability": free},
        )
    return stream.getvalue()


def load_weights(network: nn.Module, *exported: bytes) -> None:
    """Give a network the weights of an exported one, or the mean of several that branch from one trunk.

    Input channels that are new start at zero, and those that it lacks are dropped.
    """
    members = [_stored_tensors(graph) for graph in exported]
    for name, tensor in network.state_dict().items():
        if tensor.is_floating_point():
            source = torch.stack([stored[_PREFIX + name] for stored in members]).mean(0)
            shared = tuple(slice(min(pair)) for pair in zip(source.shape, tensor.shape, strict=True))
            tensor.zero_()[shared] = source[shared]


def _stored_tensors(exported: bytes) -> dict[str, Tensor]:
    graph = onnx.load_from_string(exported).graph
    stored = {tensor.name: torch.tensor(numpy_helper.to_array(tensor)) for tensor in graph.initializer}
    # The exporter stores equal tensors once.
    copies = [node for node in graph.node if node.op_type == "Identity" and node.input[0] in stored]
    return stored | {node.output[0]: stored[node.input[0]] for node in copies}

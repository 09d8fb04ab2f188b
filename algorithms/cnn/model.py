"""A trained model in memory, and how to run one of its networks."""

import os
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Predictor = Callable[[NDArray[np.float32]], NDArray[np.float32]]


@dataclass(frozen=True)
class Stage:
    """An ensemble of networks of one architecture, each a serialised ONNX graph."""

    networks: tuple[bytes, ...]
    dimensions: int
    channels: tuple[int, ...]
    finest_pixel_mm: float = 1.0  # of the thick slices that it was trained on
    quick: bool = False  # each slice is cropped to the brain, and stage one skips every other thin slice

    def __repr__(self) -> str:
        return f"Stage({len(self.networks)} networks, {self.dimensions}D, {self.channels})"

    @property
    def stride(self) -> int:
        """An input's sides must be multiples of this."""
        return 2 ** (len(self.channels) - 1)


@dataclass(frozen=True)
class Model:
    """Both stages, and the probability from which a voxel is lesion."""

    regions: Stage
    lesions: Stage
    threshold: float
    version: str = "unsaved"  # a digest of all that steers its results
    history: tuple[dict, ...] = ()  # one record for each training run
    infarcts: Stage | None = None  # the network that finds infarcts and tumours
    peak_margin: float = 0.0  # by how much, in log odds, a lesion's peak must clear the threshold
    mottle: float = 0.0  # of normal white matter, to which stage two scales a scan's contrast; 0 leaves it
    rim_doubt: float = 0.0  # log odds taken off for each mm that lesions keep closer to the ventricles


def open_network(network: bytes, threads: int = 1) -> Predictor:
    """A function from a batch of inputs to probabilities, both with their channels on axis 1."""
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")  # its client starts on import
    import onnxruntime  # late, because it starts threads, which a fork would lose

    onnxruntime.disable_telemetry_events()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = threads
    options.log_severity_level = 4
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    session = onnxruntime.InferenceSession(network, options, providers=["CPUExecutionProvider"])
    name = session.get_inputs()[0].name
    return lambda inputs: session.run(None, {name: np.ascontiguousarray(inputs, np.float32)})[0]

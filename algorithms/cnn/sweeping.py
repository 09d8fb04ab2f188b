"""Passing a network over a volume, slice by slice or cube by cube, in bounded memory."""

from collections.abc import Iterable, Iterator
from itertools import product

import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.cnn.inputs import NEIGHBOUR_MM, intensity_channel
from smallvessel.algorithms.cnn.model import Predictor

CUBE_SIDES = (96, 128)  # the paper predicts with both, and averages
_MARGIN_PIXELS = 3


def predict_slice(
    predict: Predictor, stride: int, image: NDArray, context: NDArray | None, index: int, step_mm: float
) -> NDArray[np.float32]:
    """Probabilities for `image[index]`. `context` has channels before the image's axes."""
    gap = max(1, round(NEIGHBOUR_MM / step_mm))
    inputs = image[np.clip((index - gap, index, index + gap), 0, len(image) - 1)]
    return _predict_padded(predict, stride, inputs, None if context is None else context[:, index])


def add_slices(
    total: NDArray[np.float32],
    predict: Predictor,
    stride: int,
    image: NDArray,
    context: NDArray | None,
    across: int,
    step_mm: float,
    mirrored: bool = False,
    within: NDArray[np.bool_] | None = None,
    skip: bool = False,
) -> None:
    """Add the probabilities of every slice across an axis to `total`, which has channels first.

    With a mask `within`, each slice is cropped to the box around its part of it. With `skip`, every
    other slice gets the mean of its neighbours' probabilities.
    """
    rows = slice(None, None, -1 if mirrored else 1)
    image = np.ascontiguousarray(np.moveaxis(image, across, 0)[:, rows])
    total = np.moveaxis(total, across + 1, 1)[:, :, rows]
    if context is not None:
        context = np.moveaxis(context, across + 1, 1)[:, :, rows]
    if within is not None:
        within = np.moveaxis(within, across, 0)[:, rows]
    seen = {*range(0, len(image), 1 + skip), len(image) - 1}
    for index in sorted(seen):
        skipped = [n for n in (index - 1, index + 1) if 0 <= n < len(image) and n not in seen]
        box: tuple[slice, ...] = (slice(None),) * 3
        if within is not None:
            if not (wanted := np.asarray(within[[index, *skipped]].any(0))).any():
                continue
            box = (slice(None), *_box_around(wanted, stride))
        beside = None if context is None else context[(slice(None), *box)]
        probability = predict_slice(predict, stride, image[box], beside, index, step_mm)
        total[:, index][box] += probability
        for neighbour in skipped:
            total[:, neighbour][box] += 0.5 * probability


def _box_around(mask: NDArray[np.bool_], stride: int) -> Iterator[slice]:
    """With a margin, and widened to the stride: the image around is better padding than air."""
    for axis, length in enumerate(mask.shape):
        first, last = np.flatnonzero(mask.any(1 - axis))[[0, -1]]
        side = min(length, -(-(last + 1 - first + 2 * _MARGIN_PIXELS) // stride) * stride)
        start = int(np.clip((first + last + 1 - side) // 2, 0, length - side))
        yield slice(start, start + side)


def predict_cubes(predict: Predictor, stride: int, image: NDArray, context: NDArray, side: int) -> NDArray:
    """Lesion probability from overlapping cubes, weighted towards their centres."""
    total, weights = np.zeros((2, *image.shape), np.float32)
    for box in product(*(_windows(n, side) for n in image.shape)):
        probability = _predict_padded(predict, stride, image[box][None], context[(slice(None), *box)])[0]
        i, j, k = np.ix_(*(np.hanning(n + 2)[1:-1].astype(np.float32) + 0.01 for n in probability.shape))
        total[box] += i * j * k * probability
        weights[box] += i * j * k
    return total / weights


def _windows(length: int, side: int) -> Iterable[slice]:
    count = 1 + max(0, int(np.ceil((length - side) / (0.75 * side))))
    return [slice(start, start + side) for start in np.linspace(0, max(length - side, 0), count, dtype=int)]


def _predict_padded(predict: Predictor, stride: int, image: NDArray, context: NDArray | None) -> NDArray:
    """Pad to the network's stride with air, as beyond the head in training."""
    shape = image.shape[1:]
    channels = len(image) + (0 if context is None else len(context))
    inputs = np.zeros((channels, *(-(-n // stride) * stride for n in shape)), np.float32)
    inputs[: len(image)] = intensity_channel(np.zeros(1))
    box = tuple(slice((m - n) // 2, (m - n) // 2 + n) for n, m in zip(shape, inputs.shape[1:], strict=True))
    inputs[(slice(len(image)), *box)] = image
    if context is not None:
        inputs[(slice(len(image), None), *box)] = context
    return predict(inputs[None])[0][(slice(None), *box)]

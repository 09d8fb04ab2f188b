"""The stress tests of Gibson et al. (2024): a scrambled orientation, and spikes in k-space."""

import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.cnn.model import Model
from smallvessel.algorithms.cnn.segment import segment_regions, segment_wmh
from smallvessel.algorithms.image.volume import Volume
from smallvessel.algorithms.wmh.scores import score

# Number of spikes, and their height as a multiple of the centre of k-space. The paper's span 1.5 to 2.5.
SPIKE_LEVELS = {"spikes_mild": (1, 0.5), "spikes_moderate": (1, 1.5), "spikes_severe": (2, 2.5)}


def scramble(volume: Volume) -> Volume:
    """Swap x and z, under a header that keeps the voxel sizes right and denies the swap."""
    return Volume(volume.data.swapaxes(0, 2), np.diag([*volume.spacing[::-1], 1]))


def add_spikes(
    image: NDArray, rng: np.random.Generator, count: int, height: float, magnitude: bool = False
) -> NDArray[np.float32]:
    """Stripes from spikes at random points of k-space.

    The paper keeps the real part of the result. A scanner keeps the `magnitude`, and its spikes need not
    fall on a sample of the stored image's spectrum.
    """
    striped = image.astype(np.complex64)
    for _ in range(count):
        wave = np.complex64(height * image.mean())
        for position, n in zip(np.ix_(*map(np.arange, image.shape)), image.shape, strict=True):
            cycles = rng.uniform(-n / 2, n / 2) if magnitude else rng.integers(n)
            wave = wave * np.exp(2j * np.pi * cycles * position / n).astype(np.complex64)
        striped += wave
    return np.abs(striped) if magnitude else np.ascontiguousarray(striped.real)


def stress_test(
    flair: Volume, reference: Volume, model: Model, seed: int = 0, threads: int = 1
) -> list[dict]:
    """A model's scores on a scan as it is, scrambled (stage two alone), and with spikes (both stages)."""

    def scores(condition: str, scan: Volume, regions: Volume, truth: Volume) -> dict:
        mask = segment_wmh(scan, regions, model, threads).data >= model.threshold
        return {"condition": condition, **score(mask, truth)}

    regions = segment_regions(flair, model, threads)
    rows = [
        scores("clean", flair, regions, reference),
        scores("scrambled", scramble(flair), scramble(regions), scramble(reference)),
    ]
    rng = np.random.default_rng(seed)
    for condition, (count, height) in SPIKE_LEVELS.items():
        striped = flair.with_data(add_spikes(flair.data, rng, count, height))
        rows.append(scores(condition, striped, segment_regions(striped, model, threads), reference))
    return rows

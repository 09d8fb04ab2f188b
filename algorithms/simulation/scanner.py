"""What a scanner does to slices: blur, ringing, bias, motion, stripes and noise."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from smallvessel.algorithms.simulation.fields import log_uniform
from smallvessel.algorithms.simulation.phantom import Phantom

_ZERO_FILLED_MM = 0.7  # finer pixels than this were interpolated by the scanner


def most_noise(phantom: Phantom) -> float:
    """A real scan brings noise of its own."""
    return 0.075 if phantom.slice_mm is None else 0.04


def degrade(
    signal: NDArray[np.float32], rng: np.random.Generator, noise: float, pixel_mm: float = 1.0
) -> NDArray[np.float32]:
    """Degrade a stack of slices, in multiples of normal white matter.

    `noise` is the most that is added. Bias is left to `bias_field`, since a rater looks past it.
    """
    image = _point_spread(signal, rng, pixel_mm).copy()
    if rng.random() < 0.2:
        image += _ghosts(image, rng)
    if rng.random() < 0.12:
        image = _moved(image, rng, pixel_mm)
    if rng.random() < 0.08:
        image += _stripes(image.shape, rng)
    sigma = log_uniform(rng, noise / 9, noise)
    grain = rng.standard_normal(image.shape, np.float32)
    # Interpolation spreads the noise over several pixels.
    if rng.random() < 0.5 / pixel_mm:
        width = rng.uniform(0.4, 0.9) / pixel_mm**0.5
        grain = ndimage.gaussian_filter(grain, (0, width, width), truncate=2.5)
        grain /= grain.std() * 1.2
    # The second term stands in for the imaginary channel, which gives Rician noise its floor.
    image = np.sqrt((image + sigma * grain) ** 2 + (sigma * grain[::-1, ::-1]) ** 2)
    return image ** np.float32(np.exp(rng.normal(0, 0.12)))


def _point_spread(signal: NDArray[np.float32], rng: np.random.Generator, pixel_mm: float) -> NDArray:
    if pixel_mm < _ZERO_FILLED_MM:  # the scanner's band limit, which also hides the phantom's voxels
        width = rng.uniform(0.3, 0.5) / pixel_mm
        signal = ndimage.gaussian_filter(signal, (0, width, width), truncate=2.5)
    draw, width = rng.random() * min(pixel_mm, 1), 0.9 / min(pixel_mm, 1)
    if draw < 0.42:  # fine pixels, or truncated k-space: crisp edges that overshoot
        smooth = ndimage.gaussian_filter(signal, (0, width, width), truncate=2.5)
        return np.maximum(signal + rng.uniform(0.1, 1.1) / pixel_mm**0.5 * (signal - smooth), 0)
    if draw < 0.62:
        return signal
    widths = rng.uniform(0.3, 1.15) * rng.uniform(0.8, 1.2, 2)
    if draw > 0.91:  # thick slices that were resampled, seen from the side
        widths[rng.integers(2)] = rng.uniform(1, 2.2)
    return ndimage.gaussian_filter(signal, (0, *widths), truncate=2.5)


def bias_field(shape: tuple[int, ...], rng: np.random.Generator, spread: float) -> NDArray:
    """A smooth gain, whose log has this spread over 60 mm."""
    s, r, c = np.ix_(*((np.arange(n, dtype=np.float32) - n // 2) / 60 for n in shape))
    field = np.zeros(shape, np.float32)
    for _ in range(3):
        ks, kr, kc = rng.normal(0, 1.1, 3).tolist()
        field += rng.normal(0, spread) * np.sin(ks * s + kr * r + kc * c + rng.uniform(0, 6.3))
    field += rng.normal(0, 0.012, (shape[0], 1, 1)).astype(np.float32)
    return np.exp(field)


def _ghosts(image: NDArray[np.float32], rng: np.random.Generator) -> NDArray[np.float32]:
    """Motion repeats edges along the phase-encoding axis."""
    axis = int(rng.integers(1, 3))
    edges = image - ndimage.uniform_filter1d(image, int(rng.integers(3, 9)), axis)
    shifts = rng.integers(-40, 40, 3).tolist()
    return sum((rng.normal(0, 0.09) * np.roll(edges, n, axis) for n in shifts), 0 * image)


def _moved(image: NDArray[np.float32], rng: np.random.Generator, pixel_mm: float) -> NDArray[np.float32]:
    """The head shifts between the shots of an echo train, which draws arcs of scalp across the brain."""
    axis, shots = int(rng.integers(1, 3)), int(rng.integers(4, 20))
    frequencies = fft.rfftfreq(image.shape[axis])
    shifts = rng.normal(0, rng.uniform(0.15, 0.8) / pixel_mm, (len(image), shots))
    shifts *= rng.random(shifts.shape) < 0.4
    phase = np.exp(2j * np.pi * frequencies * shifts[:, np.arange(len(frequencies)) % shots])
    spectrum = fft.rfft(image, axis=axis) * np.expand_dims(phase, 3 - axis).astype(np.complex64)
    return fft.irfft(spectrum, image.shape[axis], axis)


def _stripes(shape: tuple[int, ...], rng: np.random.Generator) -> NDArray:
    s, r, c = np.ogrid[tuple(slice(n) for n in shape)]
    ks, kr, kc = rng.uniform(-1.5, 1.5, 3)
    return (rng.uniform(0.01, 0.1) * np.sin(ks * s + kr * r + kc * c)).astype(np.float32)

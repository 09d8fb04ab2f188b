"""A phantom: one head at 1 mm, with its contrast, lesions and warp, ready to be scanned."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.simulation.appearance import paint_normal_head
from smallvessel.algorithms.simulation.fields import PERIOD, texture
from smallvessel.algorithms.simulation.head import Head
from smallvessel.algorithms.simulation.lesions import (
    Disease,
    LesionShape,
    draw_lesions,
    infratentorial_lesions,
)
from smallvessel.algorithms.simulation.tissues import Tissue

WHITE_LEVEL = 80  # signals are bytes, which keeps a phantom in the processor's cache
# A label is a Region in its low bits, and these flags.
REGION_BITS = 31
KEPT = 32  # inside the mask that a skull-stripping tool would leave
DRAWN = 64  # a lesion in a real scan's own mask, or a painted infarct
UNSURE = 128  # left out of the loss


@dataclass(frozen=True)
class Phantom:
    """Volumes of bytes on one 1 mm grid."""

    signal: NDArray[np.uint8]
    excess: NDArray[np.uint8]  # the part of the signal that is due to painted lesions
    labels: NDArray[np.uint8]
    flow: NDArray[np.float32]  # the warp, with a node every FLOW_STEP voxels
    axes: NDArray[np.float64]  # columns: right, anterior and superior, in voxels
    contrast: float  # of the lesions' cores, above white matter
    disease: Disease
    brain_points: NDArray[np.intp]  # flat indices at which to aim patches
    lesion_points: NDArray[np.intp]
    slice_mm: float | None = None  # of a real scan
    across: int | None = None  # the axis across a real scan's slices, if they are thick


def simulate_phantom(head: Head, rng: np.random.Generator, shapes: Sequence[LesionShape] = ()) -> Phantom:
    """Give a head a random contrast, lesion load and shape."""
    grey, fluid = rng.triangular(0.97, 1.15, 1.55), rng.triangular(0.02, 0.1, 0.5)
    disease = Disease.draw(rng)
    signal, labels = paint_normal_head(head, rng, grey, fluid, old=disease is Disease.VASCULAR)
    margin = rng.choice((rng.uniform(0, 2), rng.uniform(2, 6), rng.uniform(5, 9)))
    kept = head.margin <= int(4 * margin)
    if rng.random() < 0.5:
        kept &= labels > 0
    labels |= kept * np.uint8(KEPT)
    contrast = max(rng.triangular(0.25, 0.55, 1.3), grey - 1 + rng.uniform(0.08, 0.3))
    excess, lesion_points = add_lesions(head, rng, signal, contrast, disease, fluid, shapes)
    u, _, vt = np.linalg.svd(head.to_mni[:3, :3])
    return Phantom(
        signal=to_bytes(signal),
        excess=excess,
        labels=labels,
        flow=random_flow(head, rng, disease),
        axes=(u @ vt).T,
        contrast=contrast,
        disease=disease,
        brain_points=np.concatenate([head.deep.index[::97], head.cortex.index[::97]]),
        lesion_points=lesion_points,
    )


def add_lesions(
    head: Head,
    rng: np.random.Generator,
    signal: NDArray[np.float32],
    contrast: float,
    disease: Disease,
    fluid: float,
    shapes: Sequence[LesionShape],
) -> tuple[NDArray[np.uint8], NDArray[np.intp]]:
    """Paint lesions into `signal`, and scale it so that the white matter between them has a median of 1.

    Returns their excess brightness, and some of their voxels.
    """
    lesions = draw_lesions(head, rng, contrast, disease, shapes)
    normal = head.deep.of(signal) + lesions.haze
    # A lesion replaces what was there: over a bright rim the two do not add up.
    replaced = np.minimum(lesions.excess, np.maximum(normal - 1.05, 0)) * 0.8
    values = normal + lesions.excess - replaced
    signal.ravel()[head.deep.index] = values + (fluid - values) * lesions.cavity
    # Tracts and haze lift the median, by which a scan is scaled before the networks see it.
    plain = lesions.excess > 0.4 * contrast
    spared = values[(head.deep.of(head.tissue) == Tissue.WHITE) & ~plain]
    level = np.median(spared[::7]) if spared.size else 1
    signal /= level
    excess = np.zeros(signal.shape, np.uint8)
    excess.ravel()[head.deep.index] = to_bytes(lesions.excess / level)
    points = head.deep.index[plain].astype(np.intp)
    if len(points) and rng.random() < (0.15 if disease is Disease.VASCULAR else 0.5):
        index, share = infratentorial_lesions(head, rng)
        added = share * np.float32(contrast * rng.uniform(0.6, 1))
        signal.ravel()[index] += added
        excess.ravel()[index] = np.maximum(excess.ravel()[index], to_bytes(added))
        if (cores := index[share > 0.5]).size:  # they are small, and would seldom be aimed at
            points = np.concatenate([points, rng.choice(cores, len(points) // 2)])
    return excess, points


def random_flow(head: Head, rng: np.random.Generator, disease: Disease) -> NDArray[np.float32]:
    """A smooth random warp that also widens or narrows the ventricles."""
    wider, narrower = head.ventricle_flows
    if disease is Disease.VASCULAR:
        flow = (
            wider * np.float32(rng.random())
            if rng.random() < 0.5
            else narrower * np.float32(0.7 * rng.random())
        )
    else:
        flow = (
            wider * np.float32(0.5 * rng.random())
            if rng.random() < 0.15
            else narrower * np.float32(rng.random() ** 0.6)
        )
    return flow + elastic_flow(flow.shape[:3], rng)


def elastic_flow(shape: tuple[int, ...], rng: np.random.Generator) -> NDArray[np.float32]:
    """A smooth random warp of a few millimetres, with this many nodes."""
    nodes = np.ix_(*(np.arange(n) % PERIOD for n in shape))
    return np.stack([2 * texture(rng, 6.0)[nodes] + 0.7 * texture(rng, 2.0)[nodes] for _ in range(3)], -1)


def to_bytes(relative: NDArray[np.float32]) -> NDArray[np.uint8]:
    """Quantise intensities that are multiples of normal white matter."""
    scaled = relative * np.float32(WHITE_LEVEL)
    scaled += 0.5
    return np.clip(scaled, 0, 255, out=scaled).astype(np.uint8)

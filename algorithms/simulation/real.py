"""Real scans as phantoms, so that they are cut, degraded and given lesions as simulated heads are."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from smallvessel.algorithms.cnn.intensity import clean_signal, relative_to_white_matter
from smallvessel.algorithms.cnn.regions import ALL_WHITE_MATTER, Region
from smallvessel.algorithms.cnn.sampling import Lattice, thick_axis
from smallvessel.algorithms.image.morphology import distance_to
from smallvessel.algorithms.image.volume import Volume, bounding_box
from smallvessel.algorithms.simulation.head import FLOW_STEP, Head, measure_head
from smallvessel.algorithms.simulation.lesions import Disease, LesionShape
from smallvessel.algorithms.simulation.phantom import (
    DRAWN,
    KEPT,
    REGION_BITS,
    UNSURE,
    WHITE_LEVEL,
    Phantom,
    add_lesions,
    elastic_flow,
    random_flow,
    to_bytes,
)
from smallvessel.algorithms.simulation.tissues import Tissue

_TISSUE_OF = np.array(
    [
        Tissue.AIR,
        Tissue.CSF,
        Tissue.VENTRICLE,
        Tissue.MIDLINE_VENTRICLE,
        Tissue.CORTEX,
        Tissue.HIPPOCAMPUS,
        Tissue.THALAMUS,
        Tissue.CEREBELLAR_CORTEX,
        Tissue.BRAINSTEM,
        Tissue.WHITE,
        Tissue.WHITE,
    ],
    np.uint8,
)
_SUSPECT_PROBABILITY, _CONFIDENT_PROBABILITY = 0.3, 0.8
_RIM_MM = 3.1


@dataclass(frozen=True)
class RealScan:
    """A scan at 1 mm, any thick slices repeated along the axis `across`."""

    signal: NDArray[np.uint8]
    labels: NDArray[np.uint8]
    slice_mm: float
    across: int | None


def real_scan(
    flair: Volume, regions: Volume, *, mask: NDArray | None = None, probability: NDArray | None = None
) -> RealScan:
    """Prepare a scan in RAS order, given stage one's map of it.

    In a `mask`, 1 is lesion and 2 is left out. Without one, give a model's `probability` of lesion:
    what it marks in or beside the white matter is left out, so that only painted lesions teach.
    """
    lattice = Lattice.of(flair.shape, flair.spacing)
    labels = lattice.take_labels(regions.data).astype(np.uint8)
    signal = to_bytes(relative_to_white_matter(lattice.take(clean_signal(flair)), labels))
    labels[labels == Region.LESION] = Region.WHITE_MATTER
    if mask is not None:
        drawn, unsure = lattice.take(mask == 1) >= 0.5, lattice.take_labels(mask == 2)
        labels[drawn] = Region.WHITE_MATTER
    else:
        assert probability is not None
        probability = lattice.take(probability)
        parts, _ = ndimage.label(probability > _SUSPECT_PROBABILITY)
        white = np.isin(labels, (*ALL_WHITE_MATTER, Region.DEEP_GREY, Region.BRAINSTEM, Region.CEREBELLUM))
        plausible = np.bincount(parts.ravel(), white.ravel()) > 0.25 * np.bincount(parts.ravel())
        plausible &= np.bincount(parts.ravel(), probability.ravel() > _CONFIDENT_PROBABILITY) > 0
        # What hugs the ventricles throughout is their normal rim, and is taught as such.
        beyond = distance_to(labels == Region.LATERAL_VENTRICLE, np.array(lattice.spacing)) > _RIM_MM
        plausible &= np.bincount(parts.ravel(), beyond.ravel()) > 0.25 * np.bincount(parts.ravel())
        plausible[0] = False
        in_plane = np.ones(np.where(np.array(lattice.spacing) < 2, 5, 1), bool)
        unsure = ndimage.maximum_filter(plausible[parts], footprint=in_plane)
        drawn = np.zeros_like(unsure)
    labels |= (labels > 0) * np.uint8(KEPT) | drawn * np.uint8(DRAWN) | unsure * np.uint8(UNSURE)

    fine = Lattice.of(lattice.shape, np.array(lattice.spacing), isotropic=True)
    signal, labels = fine.take_labels(signal), fine.take_labels(labels)
    box = bounding_box(labels > 0, 35)
    signal, labels = np.ascontiguousarray(signal[box]), np.ascontiguousarray(labels[box])
    return RealScan(signal, labels, float(max(lattice.spacing)), thick_axis(flair.spacing))


def measure_scan(scan: RealScan) -> Head:
    """What `real_phantom` needs in order to paint lesions."""
    return measure_head(_TISSUE_OF[scan.labels & REGION_BITS], scan.labels >= DRAWN)


def real_phantom(
    scan: RealScan, rng: np.random.Generator, head: Head | None = None, shapes: Sequence[LesionShape] = ()
) -> Phantom:
    """The scan under a new warp. With its `head`, it gets new lesions and ventricles too."""
    signal, labels = np.array(scan.signal), np.array(scan.labels)
    excess, points = np.zeros_like(signal), np.flatnonzero(labels & DRAWN > 0)
    contrast, disease = rng.triangular(0.25, 0.5, 1.2), Disease.draw(rng)
    if head is None:
        flow = elastic_flow(tuple(n // FLOW_STEP + 1 for n in signal.shape), rng)
    else:
        grey = float(np.median(head.cortex.of(signal)[::50])) / WHITE_LEVEL
        contrast = max(contrast, grey - 1 + rng.uniform(0.1, 0.3))
        relative = signal * np.float32(1 / WHITE_LEVEL)
        excess, added = add_lesions(head, rng, relative, contrast, disease, 0.15, shapes)
        signal, points = to_bytes(relative), np.concatenate([points, added])
        flow = random_flow(head, rng, disease)
    flow *= np.float32(rng.uniform(0, 0.8))
    if scan.across is not None:
        flow[..., scan.across] = 0
    brain = 97 * np.flatnonzero(labels.ravel()[::97] & REGION_BITS > Region.SULCAL_CSF)
    return Phantom(
        signal, excess, labels, flow, np.eye(3), contrast, disease, brain, points, scan.slice_mm, scan.across
    )

"""Candidates for infarcts and tumours, from a network that sees whole slices in large pixels."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from smallvessel.algorithms.cnn.inputs import intensity_channel
from smallvessel.algorithms.cnn.intensity import clean_signal, relative_to_white_matter
from smallvessel.algorithms.cnn.model import Stage, open_network
from smallvessel.algorithms.cnn.regions import Region
from smallvessel.algorithms.cnn.sampling import Lattice
from smallvessel.algorithms.cnn.sweeping import add_slices
from smallvessel.algorithms.errors import InputError
from smallvessel.algorithms.image.morphology import FULLY_CONNECTED, dilate
from smallvessel.algorithms.image.resample import from_canonical, to_canonical
from smallvessel.algorithms.image.volume import Volume, bounding_box

# `python benchmarks/cnn_simulated.py infarct_rule` shows what other values find, and flag falsely.
EDGE, SURE, LEAST_SURE_ML = 0.5, 0.9, 0.5
_BEYOND_BRAIN_MM = 3  # stage one may cut into cortex that is brighter than any it knows
_MARGIN_MM = 9


def infarct_probability(flair: Volume, regions: Volume, stage: Stage, threads: int = 1) -> Volume:
    """The probability of infarct, tumour or oedema, on the FLAIR's grid."""
    if not flair.grid.matches(regions.grid):
        raise InputError("the regional map is not on the FLAIR's grid", "Make it from this FLAIR")
    scan, native_labels = to_canonical(flair), to_canonical(regions).data.astype(np.uint8)
    lattice = Lattice.coarse(scan.shape, scan.spacing)
    spacing, (across,) = np.array(lattice.spacing), lattice.planes
    labels = lattice.take_labels(native_labels)
    box = bounding_box(labels > 0, _MARGIN_MM / spacing * (np.arange(3) != across))
    relative = relative_to_white_matter(lattice.take(clean_signal(scan))[box], labels[box])
    image = intensity_channel(relative * dilate(labels[box] > 0, _BEYOND_BRAIN_MM, spacing))

    total = np.zeros((1, *lattice.shape), np.float32)
    part, within = total[(slice(None), *box)], labels[box] > 0 if stage.quick else None
    for network in stage.networks:
        predict = open_network(network, threads)
        for mirrored in (False, True):
            add_slices(part, predict, stage.stride, image, None, across, spacing[across], mirrored, within)
    probability = np.clip(lattice.give_back(total[0] / (2 * len(stage.networks))), 0, 1)
    return flair.with_data(from_canonical(probability * (native_labels > 0), flair.affine))


def candidates(
    probability: Volume,
    regions: Volume,
    edge: float = EDGE,
    sure: float = SURE,
    least_sure_ml: float = LEAST_SURE_ML,
) -> NDArray[np.bool_]:
    """The patches above `edge` that hold at least `least_sure_ml` above `sure` in the brain's tissue.

    Infarcts often come as several, so beside one such patch, others need only half as much.
    Fluid alone makes no candidate, since a ventricle or cistern can pass for a cavity.
    """
    parts, count = ndimage.label(probability.data >= edge, FULLY_CONNECTED)
    cores = (probability.data >= sure) & (regions.data >= Region.CORTEX)
    sure_ml = np.bincount(parts[cores], minlength=count + 1) * probability.voxel_ml
    return ((sure_ml >= least_sure_ml / 2) & (sure_ml.max() >= least_sure_ml))[parts]

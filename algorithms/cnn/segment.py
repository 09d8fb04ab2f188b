"""WMH segmentation from FLAIR by two networks, after Gibson et al. (2024, segcsvd)."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from smallvessel.algorithms.cnn.contrast import with_mottle
from smallvessel.algorithms.cnn.inputs import context_channels, intensity_channel
from smallvessel.algorithms.cnn.intensity import clean_signal, guess_tissue_level, relative_to_white_matter
from smallvessel.algorithms.cnn.model import Model, Predictor, open_network
from smallvessel.algorithms.cnn.regions import Region
from smallvessel.algorithms.cnn.rim import Rim
from smallvessel.algorithms.cnn.sampling import Lattice
from smallvessel.algorithms.cnn.sweeping import CUBE_SIDES, add_slices, predict_cubes, predict_slice
from smallvessel.algorithms.cnn.tidying import lower_peaks, stricter
from smallvessel.algorithms.errors import InputError
from smallvessel.algorithms.image.morphology import fill_holes, widened
from smallvessel.algorithms.image.resample import from_canonical, to_canonical
from smallvessel.algorithms.image.volume import Volume, bounding_box

_MARGIN_MM = 10
_BLANK_MM = 7
_PROBE_MM = 12  # between the slices that settle the intensity scale


def segment_regions(flair: Volume, model: Model, threads: int = 1) -> Volume:
    """Stage one: a map of `Region` labels on the FLAIR's grid. Those above 0 are the brain and its CSF.

    The FLAIR may be a whole head or skull-stripped, and needs no bias correction.
    """
    scan = to_canonical(flair)
    lattice = Lattice.of(scan.shape, scan.spacing)
    image = lattice.take(clean_signal(scan))
    networks = [open_network(network, threads) for network in model.regions.networks]
    image /= _white_matter_level(image, networks[0], model.regions.stride, lattice)

    margin = _MARGIN_MM / np.array(lattice.spacing)
    box = bounding_box(image > 0.3, margin)
    inputs = intensity_channel(image)
    total = np.zeros((len(Region), *image.shape), np.float32)
    views, stride = _views(lattice), model.regions.stride
    # What one plane skips, the other two resolve.
    quick = model.regions.quick and len(lattice.planes) > 1
    wanted = image > 0.3
    for number, (across, mirrored) in enumerate(views):
        part, step = total[(slice(None), *box)], lattice.spacing[across]
        within = wanted[box] if quick else None
        for predict in networks:
            add_slices(part, predict, stride, inputs[box], None, across, step, mirrored, within, skip=quick)
        if number == 0:  # the other views need not look at the face and neck again
            wanted = _brain(total[1:].sum(0) > total[0])
            box = bounding_box(wanted, 1.5 * margin)
            if quick:
                wanted = widened(wanted, np.full(3, _MARGIN_MM // 2))

    inside = total[1:].sum(0) / (len(views) * len(networks))
    brain = _brain(_without_blank(lattice.give_back(inside) > 0.5, scan))
    if not brain.any():
        raise InputError("no brain was found in the FLAIR", "Check that it is a FLAIR of the head")
    labels, best = np.zeros(scan.shape, np.uint8), np.full(scan.shape, -1, np.float32)
    for region in list(Region)[1:]:
        votes = lattice.give_back(total[region])
        labels[brain & (votes > best)] = region
        np.maximum(best, votes, out=best)
    return flair.with_data(from_canonical(labels, flair.affine))


def segment_wmh(flair: Volume, regions: Volume, model: Model, threads: int = 1) -> Volume:
    """Stage two: the probability of WMH on the FLAIR's grid. Lesion is from `model.threshold` up.

    Give the FLAIR as it was scanned: its bias is corrected here, in a way that spares large lesions.
    """
    if not flair.grid.matches(regions.grid):
        raise InputError("the regional map is not on the FLAIR's grid", "Make it from this FLAIR")
    scan, native_labels = to_canonical(flair), to_canonical(regions).data.astype(np.uint8)
    stage = model.lesions
    lattice = Lattice.of(scan.shape, scan.spacing, stage.dimensions == 3, stage.finest_pixel_mm)
    labels = lattice.take_labels(native_labels)
    box = bounding_box(labels > 0, _MARGIN_MM / 2 / np.array(lattice.spacing))
    relative = relative_to_white_matter(lattice.take(clean_signal(scan))[box], labels[box])
    relative = with_mottle(Volume(relative, np.diag([*lattice.spacing, 1])), labels[box], model.mottle)
    image, context = intensity_channel(relative * (labels[box] > 0)), context_channels(labels[box])

    total = np.zeros((1, *lattice.shape), np.float32)
    part, views = total[(slice(None), *box)], _views(lattice)
    within = labels[box] > 0 if stage.quick else None
    for member, network in enumerate(stage.networks):
        predict = open_network(network, threads)
        if stage.dimensions == 3:
            part += sum(predict_cubes(predict, stage.stride, image, context, side) for side in CUBE_SIDES)
            continue
        for across, mirrored in views:
            # Members look in the mirror by turns, which varies the ensemble at no cost.
            flip, step = mirrored != bool(member % 2), lattice.spacing[across]
            add_slices(part, predict, stage.stride, image, context, across, step, flip, within)
    votes = len(stage.networks) * len(CUBE_SIDES if stage.dimensions == 3 else views)
    probability = np.clip(lattice.give_back(total[0] / votes), 0, 1)
    probability = lower_peaks(probability * (native_labels > 0), model.peak_margin)
    if model.rim_doubt:
        likeness = Rim().likeness(scan.with_data(probability), native_labels)
        probability = stricter(probability, model.rim_doubt * likeness)
    return flair.with_data(from_canonical(probability, flair.affine))


def _views(lattice: Lattice) -> list[tuple[int, bool]]:
    """Three planes of a thin-slice scan; the one plane of a thick one, plain and mirrored."""
    mirrors = (False, True) if len(lattice.planes) == 1 else (False,)
    return [(across, mirrored) for across in lattice.planes for mirrored in mirrors]


def _white_matter_level(image: NDArray, predict: Predictor, stride: int, lattice: Lattice) -> float:
    """Refine a guess from the histogram, which a bright neck or dark muscle can mislead."""
    across = lattice.planes[0]
    slices, step = np.moveaxis(image, across, 0), lattice.spacing[across]
    level = guess_tissue_level(image)
    for _ in range(3):
        inputs, white = intensity_channel(slices / level), []
        for index in range(0, len(slices), max(1, round(_PROBE_MM / step))):
            probability = predict_slice(predict, stride, inputs, None, index, step)
            white.append(slices[index][probability[Region.WHITE_MATTER] > 0.5])
        values = np.concatenate(white)
        if len(values) < 500 or np.median(values) <= 0:
            break
        previous, level = level, float(np.median(values))
        if abs(np.log(level / previous)) < 0.15:
            break
    return level


def _without_blank(mask: NDArray[np.bool_], scan: Volume) -> NDArray[np.bool_]:
    """Less the scan's stretches of exact zeros: what was stripped or padded."""
    reach = np.floor(_BLANK_MM / 2 / scan.spacing).astype(int)
    return mask & ~widened(~widened(scan.data != 0, reach), reach)


def _brain(mask: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """The large parts of a mask, without holes. Gaps between slices may split a brain in two."""
    box = bounding_box(mask, 1)
    parts, count = ndimage.label(mask[box])
    brain = np.zeros(mask.shape, bool)
    if count:
        sizes = np.bincount(parts.ravel())
        sizes[0] = 0
        brain[box] = fill_holes((sizes > 0.1 * sizes.max())[parts])
    return brain

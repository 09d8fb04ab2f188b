"""The intracranial mask, from the network's regional map or from the template."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from smallvessel.algorithms.anatomy.bias import correct_bias
from smallvessel.algorithms.anatomy.foreground import head_tissue
from smallvessel.algorithms.anatomy.linear import PoseSearch, refine_linear
from smallvessel.algorithms.anatomy.template import Contrast, Template
from smallvessel.algorithms.cnn.regions import Region
from smallvessel.algorithms.errors import InputError
from smallvessel.algorithms.image.ants_bridge import Stage
from smallvessel.algorithms.image.deformable import deform
from smallvessel.algorithms.image.morphology import close, dilate, erode, fill_holes, largest_component
from smallvessel.algorithms.image.resample import downsample, regrid, resample
from smallvessel.algorithms.image.volume import Volume, bounding_box

HEAD_SCALES = (0.78, 0.86, 0.93, 1.02)  # of a head against the template's, which is a large one
_SMALLEST_BRAIN_ML = 150
_LARGEST_STRIPPED_ML = 2400


def is_stripped(image: Volume) -> bool:
    """Whether all that is not blank is a brain's size, and has no dark skull under its surface."""
    coarse = resample(image, regrid(image.grid, np.maximum(image.spacing, 2)), 0, extend=True)
    filled = fill_holes(coarse.data > 0.01)
    if filled.sum() * coarse.voxel_ml > _LARGEST_STRIPPED_ML or filled.mean() > 0.75:
        return False
    depth = ndimage.distance_transform_edt(filled, coarse.spacing)
    shell = coarse.data[(depth > 6) & (depth < 14)]
    return bool(shell.size and np.mean(shell < 0.4) < 0.25)


def icv_from_regions(regions: Volume) -> Volume:
    """All that the network labelled, less thin strands into the sinuses, orbits and scalp."""
    labelled, spacing = regions.data > Region.OUTSIDE, regions.spacing
    body = dilate(largest_component(erode(labelled, 3, spacing)), 5, spacing)
    return _checked(regions.with_data(close(labelled & body, 3, spacing)))


def icv_from_template(
    image: Volume, contrast: Contrast, template: Template, scratch: Path, seed: int
) -> Volume:
    """Warp the template's head to a normalised scan. A stripped scan keeps the mask that it came with."""
    if is_stripped(image):
        return _checked(image.with_data(close(largest_component(image.data > 0.01), 3, image.spacing)))
    coarse = downsample(image, np.maximum(image.spacing, 2))
    head = correct_bias(coarse, head_tissue(coarse), levels=2)
    head = head.with_data(np.minimum(head.data, 1.4))
    fixed = downsample(template.image(contrast, skull=True), 2)
    inside = resample(template.icv, fixed.grid).data > 0.5
    region = fixed.with_data(dilate(inside, 12, fixed.spacing))  # with the skull and scalp, without the face
    pose = PoseSearch(fixed, region, head).upright(HEAD_SCALES)
    affine = refine_linear(fixed, region, head, pose, Stage("Affine", (2,), (60,), step=0.1), scratch, seed)
    found = deform(
        fixed.cropped(bounding_box(region.data)), head, affine, ((4.0, 20), (2.5, 15)), field_sigma=0.8
    )
    warped = found.to_moving(regrid(image.grid, 3)).pull(template.icv, image.grid)
    return _checked(image.with_data(warped.data > 0.5))


def brain_from_tissue(tissue: NDArray, icv: Volume) -> NDArray[np.bool_]:
    """Grey and white matter, with the ventricles and the sulci between them."""
    return close(largest_component(tissue), 3, icv.spacing) & icv.data


def _checked(icv: Volume) -> Volume:
    if (volume := icv.data.sum() * icv.voxel_ml) < _SMALLEST_BRAIN_ML:
        cause = f"no brain was found in it ({volume:.0f} ml)"
        raise InputError(cause, "Check that it shows a head, with the contrast that its name says")
    return icv

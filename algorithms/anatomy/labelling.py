"""A subject's tissues, ventricles, deep grey matter and lobes."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.anatomy.extraction import brain_from_tissue
from smallvessel.algorithms.anatomy.labels import DEEP_GREY, VENTRICLES, Structure, Tissue
from smallvessel.algorithms.anatomy.orbits import in_orbits
from smallvessel.algorithms.anatomy.template import Contrast, Template
from smallvessel.algorithms.cnn.regions import Region
from smallvessel.algorithms.image import morphology
from smallvessel.algorithms.image.resample import sample, smooth
from smallvessel.algorithms.image.volume import Volume, bounding_box
from smallvessel.algorithms.image.warp import Warp

_TISSUE_OF = {
    Region.CORTEX: Tissue.GREY_MATTER,
    Region.HIPPOCAMPUS: Tissue.GREY_MATTER,
    Region.DEEP_GREY: Tissue.GREY_MATTER,
    Region.CEREBELLUM: Tissue.GREY_MATTER,
    Region.BRAINSTEM: Tissue.WHITE_MATTER,
    Region.WHITE_MATTER: Tissue.WHITE_MATTER,
    Region.LESION: Tissue.WHITE_MATTER,
}
_STRUCTURE_OF = {
    Region.LATERAL_VENTRICLE: Structure.LATERAL_VENTRICLES,
    Region.OTHER_VENTRICLE: Structure.THIRD_AND_FOURTH_VENTRICLES,
    Region.HIPPOCAMPUS: Structure.HIPPOCAMPUS,
    Region.CEREBELLUM: Structure.CEREBELLUM,
    Region.BRAINSTEM: Structure.BRAINSTEM,
}
_VENTRICLE_REACH_MM = {Structure.LATERAL_VENTRICLES: 6.0, Structure.THIRD_AND_FOURTH_VENTRICLES: 2.0}


@dataclass(frozen=True, eq=False)
class Labelling:
    """Arrays on the scan's grid, 0 outside the intracranial mask and in the orbits."""

    brain: NDArray
    tissues: NDArray
    structures: NDArray
    lobes: NDArray
    priors: NDArray  # the template's CSF, grey and white matter on a fourth axis, from 0 to 255


def label_anatomy(
    image: Volume,
    contrast: Contrast,
    icv: Volume,
    template: Template,
    from_template: Warp,
    regions: Volume | None = None,
) -> Labelling:
    """Label a bias-corrected scan from the warped template, and from the regional map if there is one."""
    box = bounding_box(icv.data, 1)
    image, icv = image.cropped(box), (whole := icv).cropped(box)
    points = from_template.source_points(icv.grid)
    icv = icv.with_data(icv.data & ~in_orbits(points, template.icv))
    priors = sample(template.tissues, points) * icv.data[..., None]
    atlas = sample(template.structures, points, 0) * icv.data
    if regions is None:
        tissues = _classify(image, contrast, priors, icv.data)
        structures = _own_ventricles(atlas, tissues, icv.spacing)
    else:
        tissues, structures = _from_regions(regions.cropped(box), atlas, priors, icv.data)
    tissues[np.isin(structures, VENTRICLES)] = Tissue.CSF
    lobes = sample(template.lobes, points, 0, extend=True) * icv.data
    brain = brain_from_tissue((tissues > Tissue.CSF) | np.isin(structures, VENTRICLES), icv)
    margins = [(part.start, size - part.stop) for part, size in zip(box, whole.shape, strict=True)]
    cropped = (brain, tissues, structures, lobes, np.rint(priors * 255).astype(np.uint8))
    return Labelling(*(np.pad(array, margins + [(0, 0)] * (array.ndim - 3)) for array in cropped))


def _look_up(table: dict, labels: NDArray, default: int) -> NDArray:
    return np.array([table.get(region, default) for region in Region], np.uint8)[labels]


def _from_regions(regions: Volume, atlas: NDArray, priors: NDArray, icv: NDArray) -> tuple[NDArray, NDArray]:
    tissues = _look_up(_TISSUE_OF, regions.data, Tissue.CSF) * icv
    structures = _look_up(_STRUCTURE_OF, regions.data, 0) * icv
    tissues[(structures == Structure.CEREBELLUM) & (priors[..., 2] > 0.5)] = Tissue.WHITE_MATTER
    structures[(atlas == Structure.AMYGDALA) & (regions.data == Region.CORTEX)] = Structure.AMYGDALA
    # The network draws the deep grey matter, and the template names its nuclei.
    deep, nuclei = (regions.data == Region.DEEP_GREY) & icv, atlas * np.isin(atlas, DEEP_GREY)
    box = bounding_box(deep | (nuclei > 0))
    structures[deep] = morphology.nearest_label(nuclei[box], regions.spacing)[deep[box]]
    return tissues, structures


def _classify(image: Volume, contrast: Contrast, priors: NDArray, icv: NDArray) -> NDArray:
    """Three Gaussians with softened priors."""
    values = smooth(image, 0.6).data[icv]
    values = np.minimum(values, 1.3 if contrast == "FLAIR" else np.percentile(values, 99))
    soft = smooth(image.with_data(priors), 1.5).data[icv].T + np.array([[0.05], [0.01], [0.01]], np.float32)
    step = len(values) // 50_000 + 1

    def joint(at: slice) -> NDArray:
        return (
            soft[:, at]
            * np.exp(-0.5 * np.minimum((values[at] - means) ** 2 / spreads, 60))
            / np.sqrt(spreads)
        )

    few, shares = values[::step], soft[:, ::step] ** 3
    for _ in range(10):
        weights = shares / shares.sum(1, keepdims=True)
        means = (weights * few).sum(1, keepdims=True)
        spreads = (weights * (few - means) ** 2).sum(1, keepdims=True) + 1e-4
        shares = joint(slice(None, None, step))
        shares /= shares.sum(0)
    tissues = np.zeros(icv.shape, np.uint8)
    # CSF's Gaussian is broad with partial volume and would eat into the brain, so its edge is set halfway.
    fluid = np.quantile(few, 0.25, weights=weights[0], method="inverted_cdf")
    is_fluid = (values < (fluid + means[1, 0]) / 2) & (soft[2] < 0.9)
    tissues[icv] = np.where(is_fluid, Tissue.CSF, Tissue.GREY_MATTER + joint(slice(None))[1:].argmax(0))
    if contrast == "FLAIR":  # what is bright, deep in the template's white matter, is lesion and not cortex
        tissues[(tissues == Tissue.GREY_MATTER) & (priors[..., 2] > 0.5)] = Tissue.WHITE_MATTER
    return tissues


def _own_ventricles(atlas: NDArray, tissues: NDArray, spacing: NDArray) -> NDArray:
    """Swap the template's ventricles for the fluid that is joined to them, with the plexus inside it."""
    structures = atlas * (tissues != Tissue.CSF) * ~np.isin(atlas, VENTRICLES)
    for label, reach in _VENTRICLE_REACH_MM.items():
        seeds = atlas == label
        near = morphology.dilate(seeds, reach, spacing) & (tissues == Tissue.CSF) & (structures == 0)
        box = bounding_box(near, 3)
        own = morphology.close(morphology.components_touching(near[box], seeds[box]), 1.5, spacing)
        structures[box][own] = label
    return structures

"""Pictures of the masks, the alignment and the registration."""

import numpy as np

from smallvessel.algorithms.anatomy.labels import DEEP_GREY, VENTRICLES, Tissue
from smallvessel.algorithms.image.resample import regrid, resample
from smallvessel.algorithms.image.volume import Volume
from smallvessel.reports.page import Figure, Published, Section
from smallvessel.reports.slices import CYAN, GREEN, RED, YELLOW, mosaic, overview_cuts
from smallvessel.resources.template import SPACE, template_array

_WINDOW = (0, 1.7)  # typical tissue is 1


def sections(published: Published) -> list[Section]:
    contrast = "FLAIR" if published.path("anat/desc-preproc_FLAIR.nii.gz") else "T1w"
    names = (
        f"desc-preproc_{contrast}",
        "desc-brain_mask",
        "desc-icv_mask",
        "seg-structures_dseg",
        "seg-tissues_dseg",
    )
    volumes = [volume for name in names if (volume := published.volume(f"anat/{name}.nii.gz"))]
    to_template = published.warp(f"anat/from-{contrast}_to-{SPACE}_mode-image_xfm.nii.gz")
    if len(volumes) < len(names) or to_template is None:
        return []
    scan, (brain, icv, structures, tissues) = volumes[0], (volume.data for volume in volumes[1:])
    ventricles = np.isin(structures, VENTRICLES)

    def picture(image: Volume, focus: np.ndarray, outlines: dict[str, np.ndarray], caption: str) -> Figure:
        drawing = mosaic(image, overview_cuts(focus), outlines, focus=focus, window=_WINDOW, margin_mm=15)
        return Figure.of(drawing, caption, photo=True)

    outlines = {YELLOW: icv, RED: brain, CYAN: ventricles, GREEN: np.isin(structures, DEEP_GREY)}
    caption = "Brain mask (red), intracranial mask (yellow), ventricles (blue) and deep grey matter (green)."
    figures = [picture(scan, icv > 0, outlines, caption)]
    if contrast == "FLAIR" and (t1w := published.volume("anat/desc-preproc_T1w.nii.gz")):
        caption = "The aligned T1w, with the FLAIR's brain (red), ventricles (blue) and white matter (green)."
        outlines = {GREEN: tissues == Tissue.WHITE_MATTER, RED: brain, CYAN: ventricles}
        figures.append(picture(resample(t1w, scan.grid), icv > 0, outlines, caption))
    grid = regrid(Volume(*template_array("brain_mask")).grid, 1.5)
    mask, white, labels = (
        resample(Volume(*template_array(name)), grid, 0).data for name in ("brain_mask", "WM", "structures")
    )
    outlines = {GREEN: white > 0.5, RED: mask, CYAN: np.isin(labels, VENTRICLES)}
    caption = f"Registration: the {contrast} in template space, under the template's own outlines."
    figures.append(picture(to_template.pull(scan, grid), mask > 0, outlines, caption))
    return [Section("Anatomy", figures=figures)]

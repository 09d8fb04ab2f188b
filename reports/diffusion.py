"""The diffusion sections of a subject's report, from its published derivatives."""

import base64
import csv
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from smallvessel.algorithms.image.resample import to_canonical
from smallvessel.algorithms.image.volume import Volume
from smallvessel.algorithms.image.warp import Warp
from smallvessel.reports.diffusion_figures import SKELETON_MD_RANGE, matrix_plot, motion_plot, skeleton_mosaic
from smallvessel.reports.page import Figure, Published, Section, Table
from smallvessel.reports.slices import CYAN, RED, mosaic, overview_cuts
from smallvessel.resources.template import SPACE

_REGIONS = {"wm": "White matter", "wmh": "WMH", "nawm": "Normal-appearing white matter"}
_SCALARS = {"fa": "FA", "md": "MD (mm²/s)", "ad": "AD (mm²/s)", "rd": "RD (mm²/s)"}
_WATER = {"free_water": "Free water", "tissue_fa": "Tissue FA", "tissue_md": "Tissue MD (mm²/s)"}
_ITK_SIGNS = np.array([-1, -1, 1], np.float32)


def sections(published: Published) -> list[Section]:
    """A section for each diffusion part that has been published."""
    mask = published.volume("dwi/desc-brain_mask.nii.gz")
    if mask is None:
        return []
    brain = mask.with_data(mask.data > 0)
    found = (_preprocessing(published, brain), _tensor(published, brain), _connectome(published, brain))
    return [section for section in found if section]


def _tiles(published: Published, labels: dict[str, str]) -> dict[str, Any]:
    return {label: published.markers[key] for key, label in labels.items() if key in published.markers}


def _rows(path: Path) -> list[dict[str, str]]:
    with path.open(encoding="utf-8", newline="") as table:
        return list(csv.DictReader(table, delimiter="\t"))


def _first_b0(published: Published) -> Volume | None:
    """Read alone, since unpacking the whole scan takes longer than all the rest of the report."""
    scan, bval = (published.path(f"dwi/desc-preproc_dwi.{ending}") for ending in ("nii.gz", "bval"))
    if not (scan and bval):
        return None
    image: Any = nib.load(scan)
    return to_canonical(Volume(image.dataobj[..., int(np.loadtxt(bval).argmin())], image.affine))


def _preprocessing(published: Published, brain: Volume) -> Section:
    figures = []
    if b0 := _first_b0(published):
        drawing = mosaic(b0, overview_cuts(brain.data), {RED: brain.data}, focus=brain.data)
        figures.append(
            Figure.of(drawing, "A corrected b0. The red mask should follow the brain's surface.", photo=True)
        )
    if path := published.path("dwi/desc-motion_timeseries.tsv"):
        rows = _rows(path)
        columns = {key: np.array([float(row[key].replace("n/a", "nan")) for row in rows]) for key in rows[0]}
        caption = (
            "Motion from the first b0 of each series, eddy currents, and outlier slices. Eddy currents also "
            "shift the image along the phase-encoding axis, which shows here as motion."
        )
        figures.append(Figure.of(motion_plot(columns), caption))
    labels = {
        "dwi_directions": "Directions",
        "dwi_coverage": "Share of the cerebrum covered",
        "dwi_motion_mean_mm": "Mean motion (mm)",
        "dwi_outlier_slices_percent": "Outlier slices (%)",
        "dwi_drift_percent": "Drift (%)",
        "dwi_distortion_correction": "Distortion correction",
    }
    return Section("Diffusion preprocessing", figures=figures, tiles=_tiles(published, labels))


def _tensor(published: Published, brain: Volume) -> Section | None:
    fa, v1 = (published.volume(f"dwi/model-tensor_param-{name}_dwimap.nii.gz") for name in ("fa", "v1"))
    field = published.volume(f"dwi/from-dwi_to-{SPACE}_mode-image_xfm.nii.gz")
    skeleton = published.volume(f"dwi/space-{SPACE}_model-tensor_param-md_desc-skeleton_dwimap.nii.gz")
    if not (fa and v1 and field and skeleton):
        return None
    colour = fa.with_data(np.abs(v1.data) * fa.data[..., None] * 1.4)
    low, high = (1000 * value for value in SKELETON_MD_RANGE)
    figures = [
        Figure.of(
            mosaic(colour, overview_cuts(brain.data), focus=brain.data, window=(0, 1)),
            "Colour FA: red is left-right, green back-front and blue down-up, in the scanner's axes. "
            "The corpus callosum should be red at the midline.",
            photo=True,
        ),
        Figure.of(
            skeleton_mosaic(fa, Warp(field.with_data(field.data * _ITK_SIGNS)), skeleton),
            "The skeleton on FA in template space. It should run along the middle of the tracts. "
            f"Its colour is MD, from {low:g} (dark blue) to {high:g} (dark red) × 10⁻³ mm²/s.",
            photo=True,
        ),
    ]
    if water := published.volume("dwi/model-fwdti_param-fw_dwimap.nii.gz"):
        drawing = mosaic(water, overview_cuts(brain.data), focus=brain.data, window=(0, 1))
        caption = "Free water, from 0 (black) to 1 (white). The ventricles should be white."
        figures.append(Figure.of(drawing, caption, photo=True))
    columns = {name: text for name, text in (_SCALARS | _WATER).items() if f"wm_{name}" in published.markers}
    rows = [
        [label, *(published.markers[f"{region}_{name}"] for name in columns)]
        for region, label in _REGIONS.items()
        if f"{region}_fa" in published.markers
    ]
    table = Table(["Region", *columns.values()], rows)
    labels = {
        "psmd": "PSMD (mm²/s)",
        "skeleton_fa": "Skeleton FA",
        "skeleton_md": "Skeleton MD (mm²/s)",
        "skeleton_free_water": "Skeleton free water",
        "free_water_method": "Free-water fit",
        "tensor_outliers_percent": "Outliers in the fit (%)",
    }
    return Section("Tensor and skeleton", figures=figures, tables=[table], tiles=_tiles(published, labels))


def _connectome(published: Published, brain: Volume) -> Section | None:
    counts, kept = (
        published.path(f"dwi/atlas-AAL90_meas-{name}_relmat.dense.tsv") for name in ("nos", "kept")
    )
    nodes, picture = published.path("dwi/atlas-AAL90_nodes.tsv"), published.path("dwi/tracts.png")
    if not (counts and kept and nodes and picture):
        return None
    source = f"data:image/png;base64,{base64.b64encode(picture.read_bytes()).decode()}"
    figures = [Figure(source, "A sample of the streamlines, from above, from behind and from the right.")]
    regions = published.volume("dwi/atlas-AAL90_dseg.nii.gz")
    if regions and (fa := published.volume("dwi/model-tensor_param-fa_dwimap.nii.gz")):
        drawing = mosaic(
            fa, overview_cuts(brain.data), {CYAN: regions.data > 0}, focus=brain.data, window=(0, 0.9)
        )
        figures.append(
            Figure.of(drawing, "AAL-90 on FA. It should hold the cortex and deep grey matter.", photo=True)
        )
    drawing = matrix_plot(np.loadtxt(counts), np.loadtxt(kept), [row["name"] for row in _rows(nodes)])
    figures.append(Figure.of(drawing, "The AAL-90 connectome, before and after thresholding."))
    labels = {
        "tracking_method": "Tracking",
        "streamline_count": "Streamlines",
        "network_density": "Density",
        "global_efficiency_fa": "Global efficiency (FA)",
        "node_strength_fa": "Node strength (FA)",
    }
    return Section("Connectome", figures=figures, tiles=_tiles(published, labels))

"""Skeleton markers from FA and MD maps that another tool made."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from smallvessel.algorithms.diffusion.normalization import normalize
from smallvessel.algorithms.diffusion.skeleton import project
from smallvessel.algorithms.errors import InputError, OutputError
from smallvessel.algorithms.image.morphology import fill_holes, largest_component
from smallvessel.algorithms.image.resample import resample
from smallvessel.algorithms.image.volume import Volume, bounding_box
from smallvessel.interfaces.diffusion.judging import (
    normalization_findings,
    require_coverage,
    skeleton_findings,
)
from smallvessel.interfaces.io.diffusion_template import load_skeleton, load_target
from smallvessel.interfaces.io.files import atomic_path
from smallvessel.interfaces.io.images import load_mask, load_volume, save_volume
from smallvessel.interfaces.publishing.findings import Findings

BRAIN_ML = (50, 2800)


def load_maps(fa_path: Path, md_path: Path, mask_path: Path | None = None) -> tuple[Volume, Volume, NDArray]:
    """FA, MD and the brain mask, cropped to the brain, after checking that they are what they claim to be."""
    fa, md = load_volume(fa_path), load_volume(md_path)
    if not fa.grid.matches(md.grid):
        raise InputError(f"its grid differs from that of {fa_path.name}", "Give the maps of one fit", md_path)
    mask = (fa.data > 0) & (md.data > 0)
    if mask_path:
        mask &= resample(load_mask(mask_path), fa.grid, order=0).data
    mask = fill_holes(largest_component(mask))
    if not BRAIN_ML[0] < (volume := mask.sum() * fa.voxel_ml) < BRAIN_ML[1]:
        remedy = (
            "Give a brain mask with --mask"
            if volume > BRAIN_ML[0]
            else "Check the files and their voxel size"
        )
        raise InputError(f"the maps fill {volume:.0f} ml, which is not a brain's size", remedy, fa_path)
    if not 0.05 < (typical := np.median(fa.data[mask])) < 0.7:
        remedy = "Give FA from 0 to 1 first, then MD"
        raise InputError(f"its median is {typical:.3g}, which is not a brain's FA", remedy, fa_path)
    if not 2e-4 < (typical := np.median(md.data[mask])) < 2e-3:
        remedy = "Give MD in mm²/s, where tissue has about 0.0008"
        raise InputError(f"its median is {typical:.3g}, which is not a brain's MD", remedy, md_path)
    box = bounding_box(mask, 16 / fa.spacing)
    return fa.cropped(box), md.cropped(box), mask[box]


def measure_maps(
    fa_path: Path,
    md_path: Path,
    mask_path: Path | None,
    skeleton_path: Path | None,
    minimum_coverage: float,
    output_dir: Path | None = None,
) -> Findings:
    """Register, project and judge. `output_dir` gets skeleton_fa, skeleton_md and a picture."""
    fa, md, mask = load_maps(fa_path, md_path, mask_path)
    skeleton = load_skeleton(skeleton_path)
    result = normalize(fa, md, mask, np.ones(mask.shape, bool), load_target())
    projection = project(fa, md, mask, result.to_template, skeleton)
    if output_dir:
        from smallvessel.reports.diffusion_figures import skeleton_mosaic

        try:
            save_volume(projection.fa, output_dir / "skeleton_fa.nii.gz")
            save_volume(projection.md, output_dir / "skeleton_md.nii.gz")
            with atomic_path(output_dir / "skeleton.png") as partial:
                skeleton_mosaic(fa, result.to_template, projection.md).savefig(partial)
        except OSError as error:
            raise OutputError(
                f"cannot be written ({error.strerror})", "Choose another folder", output_dir
            ) from None
    markers = require_coverage(skeleton_findings(projection), result.coverage, minimum_coverage)
    return Findings.merge([markers, normalization_findings(result)])

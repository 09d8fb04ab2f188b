"""Make the FA target and the skeleton in resources/diffusion.

    python scripts/build_fa_template.py DWI.nii.gz...

Each scan needs its .bval, .bvec and .json beside it. resources/diffusion/README.md names the scans used.
The first target is drawn from the template's tissue priors. The scans and their mirror images are
registered to it, and their mean refines it; the priors keep a share, which holds it in the template's space.
"""

import sys
from pathlib import Path

import nibabel as nib
import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from smallvessel.algorithms.anatomy.labels import DEEP_GREY, VENTRICLES, Lobe
from smallvessel.algorithms.diffusion.motion import correct_motion
from smallvessel.algorithms.diffusion.normalization import Target, contrast_channels, normalize
from smallvessel.algorithms.diffusion.resampling import resample_series
from smallvessel.algorithms.diffusion.skeleton import ridge
from smallvessel.algorithms.diffusion.tensor import fit_tensor
from smallvessel.algorithms.image.morphology import FULLY_CONNECTED, dilate
from smallvessel.algorithms.image.resample import downsample, resample, smooth
from smallvessel.algorithms.image.volume import Volume, bounding_box
from smallvessel.interfaces.io.dwi_runs import DwiRun, load_series, read_header
from smallvessel.interfaces.io.images import save_volume
from smallvessel.interfaces.io.tables import read_json
from smallvessel.interfaces.io.template import template_volume
from smallvessel.resources.fa_template import SKELETON_FILE, TARGET_FILE

PRIOR_WEIGHTS = (3.0, 2.0)  # in scans, for each round
SKELETON_FA = 0.28
VENTRICLE_MARGIN_MM = 2.5
SMALLEST_PIECE = 200

Scan = tuple[Volume, Volume, NDArray, NDArray]


def prior_target() -> Target:
    brain, wm, gm = (template_volume(name) for name in ("brain_mask", "WM", "GM"))
    tissue = np.clip(wm.data + gm.data, 0, 1) * (brain.data > 0)
    fa = 0.1 * tissue + 0.35 * wm.data * smooth(wm, 2.0).data
    cerebrum = (brain.data > 0) & (template_volume("lobes").data != Lobe.INFRATENTORIAL)
    stack = brain.with_data(np.stack([fa, tissue, brain.data > 0, cerebrum], axis=-1).astype(np.float32))
    small = downsample(stack.cropped(bounding_box(brain.data > 0, 10)), 2.0)
    return Target(small.with_data(small.data[..., :2]), small.data[..., 2] > 0.5, small.data[..., 3] > 0.5)


def scan_and_mirror(image: str) -> list[Scan]:
    stem = image.removesuffix(".nii.gz")
    run = DwiRun(image, f"{stem}.bval", f"{stem}.bvec", read_json(f"{stem}.json"))
    scan = resample_series([correct_motion(load_series([read_header(run)])).series], 2.0)
    maps = fit_tensor(scan.dwi, scan.gradients, scan.mask)
    mirrored = (volume.with_data(volume.data[::-1].copy()) for volume in (maps.fa, maps.md))
    return [(maps.fa, maps.md, scan.mask, scan.scanned), (*mirrored, scan.mask[::-1], scan.scanned[::-1])]


def refine(target: Target, prior: Target, scans: list[Scan], prior_weight: float) -> Target:
    grid = target.channels.grid
    total, weight = prior_weight * prior.channels.data, np.full((*grid.shape, 1), prior_weight)
    for fa, md, mask, scanned in scans:
        result = normalize(fa, md, mask, scanned, target, filled=scanned)
        print(f"similarity {result.similarity:.3f}, coverage {result.coverage:.3f}", flush=True)
        seen = result.to_template.pull(fa.with_data(ndimage.binary_erosion(scanned, iterations=2)), grid).data
        total = total + seen[..., None] * result.to_template.pull(contrast_channels(fa, md, mask), grid).data
        weight = weight + seen[..., None]
    return Target(
        target.channels.with_data((total / weight).astype(np.float32)), target.brain, target.cerebrum
    )


def make_skeleton(target: Target) -> Volume:
    """The ridge of the target's FA in the cerebrum, away from the fornix and the ventricles."""
    structures = template_volume("structures")
    fa = smooth(
        resample(target.channels.with_data(target.channels.data[..., 0]), structures.grid, order=3), 0.8
    )
    x, y, z = np.moveaxis(structures.grid.points(), -1, 0)
    # Under the corpus callosum, from genu to splenium; and the crura, behind the thalami.
    fornix = ((abs(x) < 10) & (y > -30) & (y < 10) & (z < 21)) | (
        (abs(x) < 24) & (y > -35) & (y < -20) & (z > 8) & (z < 21)
    )
    ventricles = dilate(np.isin(structures.data, VENTRICLES), VENTRICLE_MARGIN_MM, structures.spacing)
    white = (template_volume("WM").data > 0.6) & (template_volume("CSF").data < 0.1)
    grey = np.isin(structures.data, DEEP_GREY) & (fa.data < 0.45)
    kept = ridge(fa, SKELETON_FA) & white & ~(fornix | ventricles | grey)
    kept &= template_volume("lobes").data != Lobe.INFRATENTORIAL
    pieces, _ = ndimage.label(kept, FULLY_CONNECTED)
    return structures.with_data(kept & (np.bincount(pieces.ravel()) >= SMALLEST_PIECE)[pieces])


def save_target(target: Target, path: Path) -> None:
    stack = np.concatenate(
        [target.channels.data, target.brain[..., None], target.cerebrum[..., None]], axis=-1
    )
    image = nib.Nifti1Image(np.rint(np.clip(stack, 0, 1) * 255).astype(np.uint8), target.channels.affine)
    image.header.set_slope_inter(1 / 255, 0)
    nib.save(image, path)


def main(images: list[str]) -> None:
    scans = [scan for image in images for scan in scan_and_mirror(image)]
    target = prior = prior_target()
    for weight in PRIOR_WEIGHTS:
        target = refine(target, prior, scans, weight)
    save_target(target, TARGET_FILE)
    save_volume(make_skeleton(target), SKELETON_FILE)


if __name__ == "__main__":
    main(sys.argv[1:] or sys.exit(__doc__))

"""How far each WMH marker moves when one real 1 mm FLAIR is cut into other slices, or made noisier.

python benchmarks/wmh_repeatability.py SCRATCH_FOLDER [--heads ms02 ms01] [--quick]

Each cell is the difference from the first cut, in per cent of the mean of the two.
"""

import argparse
import os
from pathlib import Path

import numpy as np
import steps
from scipy.spatial.transform import Rotation

from smallvessel.algorithms.anatomy.settings import SLOPPY_REGISTRATION, RegistrationSettings
from smallvessel.algorithms.image.resample import sample
from smallvessel.algorithms.image.volume import Grid, Volume, bounding_box, transform_points
from smallvessel.interfaces.io.images import load_volume, save_volume
from smallvessel.interfaces.io.tables import format_tsv
from smallvessel.resources.marker_definitions import in_defined_order

DATA = Path(os.environ["SMALLVESSEL_DATA"])
# Thickness in mm, tilt in degrees, shift in mm, and the noise's SD over typical tissue.
CUTS = {
    "first": (5, -4, 0, 0),
    "thickness": (3, -4, 0, 0),
    "angle": (5, 4, 2.5, 0),
    "noise": (5, -4, 0, 0.05),
}


def cut(scan: Volume, thickness: int, tilt: float, shift: float, noise: float) -> Volume:
    """Every cut is tilted, so that interpolation blurs them alike."""
    box = scan.grid.cropped(bounding_box(scan.data > 0, 6))
    count = box.shape[2] // thickness
    shape = np.array([*box.shape[:2], count * thickness])
    affine = np.eye(4)
    affine[:3, :3] = Rotation.from_euler("x", tilt, degrees=True).as_matrix()
    affine[:3, 3] = transform_points(box.affine, (shape - 1) / 2) - affine[:3, :3] @ ((shape - 1) / 2)
    affine[2, 3] += shift
    thin = sample(scan, Grid(tuple(shape), affine).points())
    data = thin.reshape(*shape[:2], count, thickness).mean(-1).clip(0)
    real, imaginary = np.random.default_rng(0).normal(0, noise * np.median(data[data > 0]), (2, *data.shape))
    slices = np.diag([1.0, 1, thickness, 1])
    slices[2, 3] = (thickness - 1) / 2
    return Volume(np.hypot(data + real, imaginary) * (data > 0), affine @ slices)


def repeatability(scratch: Path, heads: list[str], quick: bool) -> list[dict]:
    rows = {}
    for head in heads:
        scan, found = load_volume(DATA / f"wmh/sub-{head}/anat/sub-{head}_FLAIR.nii.gz"), []
        for name, settings in CUTS.items():
            flair = save_volume(cut(scan, *settings), scratch / f"{head}-{name}/flair.nii")
            steps.anatomy(flair, flair.parent, SLOPPY_REGISTRATION if quick else RegistrationSettings())
            found.append(steps.wmh(flair, flair.parent, method="cnn" if quick else "combined").markers)
        for marker in in_defined_order(found[0].keys() - {"wmh_method", "excluded_lesion_ml"}):
            base, *values = np.array([markers[marker] for markers in found], float)
            row = rows.setdefault(marker, {"marker": marker}) | {head: float(f"{base:.3g}")}
            for name, value in zip(list(CUTS)[1:], values, strict=True):
                row[f"{head}_{name}"] = round(200 * (value - base) / (value + base), 1) if value + base else 0
            rows[marker] = row
    return list(rows.values())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scratch", type=Path)
    parser.add_argument("--heads", nargs="+", default=["ms02"])
    parser.add_argument(
        "--quick", action="store_true", help="the network alone, and the registration of --sloppy"
    )
    args = parser.parse_args()
    print(format_tsv(repeatability(args.scratch.absolute(), args.heads, args.quick)), end="")

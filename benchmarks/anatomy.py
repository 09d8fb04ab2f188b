"""The anatomy's checks on the real FLAIRs in SMALLVESSEL_DATA, clean and spoilt.

python benchmarks/anatomy.py {clean,spoilt,identity,stroke,stored} SCRATCH_FOLDER [--only NAME...]

The steps are called without Nipype, and a scan that is in SCRATCH_FOLDER is not done again.
"""

import argparse
import os
from collections.abc import Iterator
from itertools import combinations
from pathlib import Path

import numpy as np
import steps
from scipy import ndimage

from smallvessel.algorithms.anatomy.identity import Visit, likeness
from smallvessel.algorithms.anatomy.settings import SLOPPY_REGISTRATION, RegistrationSettings
from smallvessel.algorithms.cnn.segment import segment_regions, segment_wmh
from smallvessel.algorithms.image.resample import downsample
from smallvessel.algorithms.image.volume import Volume
from smallvessel.algorithms.wmh.markers import bright_white_matter
from smallvessel.interfaces.io.images import load_labels, load_mask, load_volume, load_warp, save_volume
from smallvessel.interfaces.io.tables import format_tsv
from smallvessel.interfaces.io.template import load_template
from smallvessel.interfaces.io.wmh_model import load_model, model_folder

DATA = Path(os.environ["SMALLVESSEL_DATA"])
FLAIRS = {
    path.name.removeprefix("sub-").removesuffix("_FLAIR.nii.gz"): path
    for folder in ("wmh", "heads", "stroke")
    for path in sorted((DATA / folder).glob("sub-*/**/*_FLAIR.nii.gz"))
}
FIGURES = ("flair_ghosting", "head_proportion", "icv_ml", "registration_correlation")


def anatomy(flair: Path, folder: Path, settings=SLOPPY_REGISTRATION, lesion_mask: Path | None = None) -> dict:
    findings = steps.anatomy(flair, folder, settings, lesion_mask)
    return {name: findings.markers[name] for name in FIGURES} | {"flags": ",".join(findings.flags)}


def clean(scratch: Path, names: list[str]) -> Iterator[dict]:
    """With the bright white matter that `missed_wmh` looks at, and the share of it that the raters drew."""
    for name in names:
        row, folder = anatomy(FLAIRS[name], scratch / name), scratch / name
        flair, priors = (load_volume(folder / f"{file}.nii.gz", True) for file in ("corrected", "priors"))
        bright = bright_white_matter(flair, priors.data, load_labels(folder / "structures.nii.gz").data)
        drawn = [
            load_labels(path).data == 1 for path in DATA.glob(f"wmh/*/reference/sub-{name}/*/*dseg.nii*")
        ]
        share = drawn[0][bright].mean() if drawn and bright.any() else np.nan
        yield {"scan": name, **row, "bright_ml": bright.sum() * flair.voxel_ml, "drawn_share": share}


def moved_during(scan: Volume, mm: float, axis: int) -> Volume:
    """A quarter of each slice's echo trains see the head up to this many mm and degrees away."""
    rng, data = np.random.default_rng(1), np.moveaxis(scan.data.copy(), axis, 0)
    for plane in np.moveaxis(data, 2, 0):
        spectrum = np.fft.fft2(plane)
        for shot in rng.choice(16, 4, replace=False):
            turned = ndimage.rotate(plane, rng.uniform(-mm, mm), reshape=False, order=1)
            moved = ndimage.shift(turned, rng.uniform(-mm, mm, 2) / scan.spacing[:2], order=1)
            spectrum[shot::16] = np.fft.fft2(moved)[shot::16]
        plane[:] = abs(np.fft.ifft2(spectrum))
    return scan.with_data(np.moveaxis(data, 0, axis))


SPOILT = {
    "moved_3mm": lambda scan: moved_during(scan, 3, 1),
    "moved_1mm": lambda scan: moved_during(scan, 1, 0),
    "a_quarter_of_slices_lost": lambda scan: scan.with_data(np.delete(scan.data, np.s_[::4], 2)),
    "spacing_30_percent_over": lambda scan: Volume(scan.data, scan.affine * [1, 1, 1.3, 1]),
}


def spoilt(scratch: Path, names: list[str]) -> Iterator[dict]:
    for name in names:
        for fault, spoil in SPOILT.items():
            folder = scratch / f"{name}-{fault}"
            flair = save_volume(spoil(load_volume(FLAIRS[name])), folder / "flair.nii")
            yield {"scan": name, "fault": fault, **anatomy(flair, folder)}


def identity(scratch: Path, names: list[str]) -> Iterator[dict]:
    visits = {}
    for name in names:
        anatomy(FLAIRS[name], folder := scratch / name)
        scan, brain = load_volume(folder / "corrected.nii.gz"), load_mask(folder / "brain_mask.nii.gz")
        visits[name] = Visit(scan, brain, load_warp(folder / "to_template.nii.gz"))
    for first, second in combinations(names, 2):
        yield {"first": first, "second": second, "likeness": likeness(visits[first], visits[second])}


def stroke(scratch: Path, names: list[str]) -> Iterator[dict]:
    """With and without the infarct's mask. Both runs are also judged on the same voxels, outside it."""
    flair, mask = FLAIRS["stroke"], next(DATA.glob("stroke/*/reference/*/anat/*_label-lesion_mask.nii.gz"))
    infarct, template = load_mask(mask), downsample(load_template().image("FLAIR", skull=False), 2)
    for name, lesion_mask in (("stroke", None), ("stroke-masked", mask)):
        row = anatomy(flair, folder := scratch / name, RegistrationSettings(), lesion_mask)
        markers = steps.wmh(flair, folder, lesion_mask).markers
        elsewhere = load_mask(folder / "measure/mask.nii.gz").data & ~infarct.data
        scan = load_volume(scratch / "stroke/corrected.nii.gz")
        counted = load_mask(folder / "icv.nii.gz").data & ~infarct.data
        warped = load_warp(folder / "from_template.nii.gz").pull(template, scan.grid).data
        row["correlation_elsewhere"] = np.corrcoef(scan.data[counted].clip(0, 1.25), warped[counted])[0, 1]
        row |= {column: markers[column] for column in ("wmh_volume_ml", "excluded_lesion_ml")}
        yield {"scan": name, **row, "wmh_elsewhere_ml": elsewhere.sum() * infarct.voxel_ml}


def stored(scratch: Path, names: list[str]) -> Iterator[dict]:
    """The network's volume, for a stripped scan saved in other ways."""
    model = load_model(model_folder(None))
    for name in names:
        scan = load_volume(FLAIRS[name])
        values, brain = scan.data, scan.data > 0
        unsigned = np.rint(values * 40_000 / np.percentile(values[brain], 99.99)).clip(0, 65_535).astype("u2")
        z_scores = brain * (values - values[brain].mean()) / values[brain].std()
        for form, data in {"clean": values, "z-scored": z_scores, "wrapped": unsigned.view("i2")}.items():
            read = load_volume(save_volume(scan.with_data(data), scratch / f"{name}-{form}.nii"))
            mask = segment_wmh(read, segment_regions(read, model), model).data >= model.threshold
            yield {"scan": name, "form": form, "wmh_ml": mask.sum() * scan.voxel_ml}


if __name__ == "__main__":
    benchmarks = {function.__name__: function for function in (clean, spoilt, identity, stroke, stored)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("benchmark", choices=benchmarks)
    parser.add_argument("scratch", type=Path)
    parser.add_argument("--only", nargs="+", choices=FLAIRS, default=list(FLAIRS))
    args = parser.parse_args()
    for number, row in enumerate(benchmarks[args.benchmark](args.scratch.absolute(), args.only)):
        print(*format_tsv([row]).splitlines()[bool(number) :], sep="\n", flush=True)

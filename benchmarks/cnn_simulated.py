"""The networks on scans whose truth is known by construction. Needs SMALLVESSEL_DATA.

python benchmarks/cnn_simulated.py margin        Dice and lesion F1 by peak margin
python benchmarks/cnn_simulated.py mottle        the same, and the volume, by the model's mottle
python benchmarks/cnn_simulated.py rim           Dice, and the false rim, by the doubt of what hugs the wall
python benchmarks/cnn_simulated.py infarct_rule  small injuries found, and false flags, for each rule
python benchmarks/cnn_simulated.py territorial   large infarcts, through stage one and the infarct network
python benchmarks/cnn_simulated.py thickness     WMH volume of real heads, cut into slices of 1, 3 and 5 mm
python benchmarks/cnn_simulated.py wall          what --wmh-rim costs lesions that lie along the ventricles

The first five scan the label maps that training held out.
"""

import argparse
import os
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from change_study import Person
from scipy import ndimage

from smallvessel.algorithms.cnn.infarcts import candidates, infarct_probability
from smallvessel.algorithms.cnn.model import Model
from smallvessel.algorithms.cnn.regions import Region
from smallvessel.algorithms.cnn.rim import Rim
from smallvessel.algorithms.cnn.segment import segment_regions, segment_wmh
from smallvessel.algorithms.cnn.tidying import lower_peaks, stricter
from smallvessel.algorithms.image.morphology import dilate
from smallvessel.algorithms.image.volume import Volume
from smallvessel.algorithms.simulation.head import head_from_labels
from smallvessel.algorithms.simulation.infarcts import Injury, with_injury
from smallvessel.algorithms.simulation.lesions import Disease, LesionShape
from smallvessel.algorithms.simulation.phantom import Phantom, simulate_phantom
from smallvessel.algorithms.simulation.scans import SimulatedScan, scan_phantom
from smallvessel.algorithms.wmh.scores import dice, score
from smallvessel.interfaces.io.images import load_labels, load_mask, load_volume
from smallvessel.interfaces.io.wmh_model import load_model

DATA = Path(os.environ.get("SMALLVESSEL_DATA", "."))
BRIGHT = 1.3  # times normal white matter
ALL_SLICES = (3, 5, 7, 4, 6, 1)


def show(table: pd.DataFrame | pd.Series) -> None:
    print(table.round(3).to_string(), end="\n\n", flush=True)


def phantoms(count: int, stream: int) -> Iterator[tuple[Phantom, np.random.Generator]]:
    heads = [head_from_labels(load_labels(path).data) for path in sorted(DATA.glob("label-maps/*.nii*"))[-2:]]
    masks = map(load_mask, sorted(DATA.glob("lesion-masks/*.nii*"))[-3:])
    shapes = [LesionShape.from_mask(mask.data, mask.affine) for mask in masks]
    for number in range(count):
        rng = np.random.default_rng((stream, number))
        yield simulate_phantom(heads[number % 2], rng, shapes), rng


def with_wmh(count: int, thicknesses: tuple[int, ...]) -> Iterator[tuple[int, Disease, SimulatedScan]]:
    for number, (phantom, rng) in enumerate(phantoms(count, stream=1)):
        scan = scan_phantom(phantom, rng, thicknesses[number // 2 % len(thicknesses)])
        if scan.wmh.any():
            yield number, phantom.disease, scan


def with_small_infarct_or_none() -> Iterator[SimulatedScan]:
    for phantom, rng in phantoms(24, stream=2):
        kind = (Injury.DEEP, Injury.RECENT, Injury.OLD)[rng.integers(3)]
        for head in (phantom, with_injury(phantom, rng, kind, rng.uniform(6, 12))):
            yield scan_phantom(head, rng, rng.uniform(3, 7), pixel_mm=1.5)


def with_large_infarct() -> Iterator[tuple[str, SimulatedScan]]:
    for number, (phantom, rng) in enumerate(phantoms(20, stream=3)):
        kind = (Injury.RECENT, Injury.OLD)[number // 2 % 2]
        injured = with_injury(phantom, rng, kind, rng.uniform(20, 42))
        yield kind.value, scan_phantom(injured, rng, rng.uniform(4, 7))


def margin(model: Model) -> None:
    rows = []
    for _, disease, scan in with_wmh(96, ALL_SLICES):
        regions = segment_regions(scan.flair, model)
        raw = segment_wmh(scan.flair, regions, replace(model, peak_margin=0, rim_doubt=0))
        for log_odds in (0, 1, 2, 3, 4):
            lowered = raw.with_data(lower_peaks(raw.data, log_odds))
            probability = stricter(lowered.data, model.rim_doubt * Rim().likeness(lowered, regions.data))
            scores = score(probability >= model.threshold, scan.flair.with_data(scan.wmh))
            rows.append({"disease": disease.value, "margin": log_odds, **scores})
    table = pd.DataFrame(rows)
    show(table.pivot_table(["dice", "lesion_f1"], "margin", "disease", margins=True).drop("All"))
    print(f"{len(table) // table['margin'].nunique()} scans with lesions")


def mottle(model: Model) -> None:
    rows = []
    for _, disease, scan in with_wmh(40, ALL_SLICES[:-1]):
        regions = segment_regions(scan.flair, model)  # the true map has no guess at the lesions
        for wanted in (0, 0.028, 0.032, 0.036):
            mask = segment_wmh(scan.flair, regions, replace(model, mottle=wanted)).data >= model.threshold
            row = {"disease": disease.value, "mottle": wanted, "ratio": mask.sum() / scan.wmh.sum()}
            rows.append(row | score(mask, scan.flair.with_data(scan.wmh)))
    table = pd.DataFrame(rows)
    show(table.pivot_table(["dice", "lesion_f1"], "mottle", "disease", margins=True).drop("All"))
    show(table.groupby("mottle")["ratio"].agg(["median", "size"]))


def rim(model: Model) -> None:
    rows, shapes = [], [Rim(*values) for values in product((4, 5, 6, 7), (4, 8), (40, np.inf))]
    for number, disease, scan in with_wmh(96, ALL_SLICES):
        regions, spacing = segment_regions(scan.flair, model), scan.flair.spacing
        raw = segment_wmh(scan.flair, regions, replace(model, rim_doubt=0))
        lining = dilate(scan.regions.data == Region.LATERAL_VENTRICLE, 3, spacing)
        marked = scan.wmh | (raw.data >= model.threshold)
        normal = (lining & ~dilate(scan.wmh, 1, spacing))[marked] & (disease is Disease.FOCAL)
        for shape in shapes:
            likeness = shape.likeness(raw, regions.data)[marked]
            for doubt in (0, 0.5, 1, 1.5, 2):
                mask = stricter(raw.data[marked], doubt * likeness) >= model.threshold
                scores = {"dice": dice(mask, scan.wmh[marked]), "rim_ml": mask[normal].sum() * raw.voxel_ml}
                rows.append({"scan": number, "disease": disease.value, "doubt": doubt} | vars(shape) | scores)
    table, keys = pd.DataFrame(rows), ["doubt", *vars(Rim())]
    summary = table.groupby(keys).agg({"dice": "mean", "rim_ml": "sum"})
    show(summary.join(table.pivot_table("dice", keys, "disease")).sort_values("rim_ml"))
    print(f"{table['scan'].nunique()} scans with lesions")


def infarct_rule(model: Model) -> None:
    assert model.infarcts
    rows = []
    for scan in with_small_infarct_or_none():
        probability = infarct_probability(scan.flair, scan.regions, model.infarcts)
        for sure, least in product((0.7, 0.9, 0.97), (0.1, 0.25, 0.5, 1)):
            found = candidates(probability, scan.regions, sure=sure, least_sure_ml=least)
            name, outcome = ("found", found[scan.drawn]) if scan.drawn.any() else ("false", found)
            rows.append({"sure": sure, "least_ml": least, name: float(outcome.any())})
    show(pd.DataFrame(rows).groupby(["sure", "least_ml"]).mean().unstack())


def territorial(model: Model) -> None:
    assert model.infarcts
    rows = []
    for kind, scan in with_large_infarct():
        regions = segment_regions(scan.flair, model)
        found = candidates(infarct_probability(scan.flair, regions, model.infarcts), regions)
        white = np.median(scan.flair.data[(scan.regions.data == Region.WHITE_MATTER) & ~scan.drawn])
        bright = scan.drawn & (scan.flair.data > BRIGHT * white)
        share = found[bright].mean() if bright.any() else np.nan
        volumes = {"infarct_ml": scan.drawn, "candidate_ml": found}
        rows.append(
            {"kind": kind, "flagged": float(found[scan.drawn].any()), "bright": share}
            | {name: mask.sum() * scan.flair.voxel_ml for name, mask in volumes.items()}
        )
    show(table := pd.DataFrame(rows))
    show(table.groupby("kind").mean())
    show(table.mean(numeric_only=True))


def painted(flair: Volume, regions: Volume, volume_ml: float, contrast: float) -> tuple[Volume, float]:
    """Soft ovoids, 6 to 14 mm across, in the deep white matter; and their volume at half height."""
    rng, white = np.random.default_rng(0), regions.data == Region.WHITE_MATTER
    places = np.argwhere(ndimage.binary_erosion(white, iterations=4))
    lesions, grid = np.zeros(flair.shape, bool), np.ogrid[tuple(slice(n) for n in flair.shape)]
    while lesions.sum() * flair.voxel_ml < volume_ml:
        radii = rng.uniform(3, 7) * rng.uniform(0.8, 1.25, 3) / flair.spacing
        centre = places[rng.integers(len(places))]
        lesions |= white & (sum(((g - c) / r) ** 2 for g, c, r in zip(grid, centre, radii, strict=True)) < 1)
    share = ndimage.gaussian_filter(lesions.astype(np.float32), 0.7)
    return flair.with_data(flair.data * (1 + contrast * share)), lesions.sum() * flair.voxel_ml


def thickened(flair: Volume, slices: int) -> Volume:
    data = flair.data[..., : flair.shape[2] // slices * slices]
    scale = np.diag([1, 1, slices, 1.0])
    scale[2, 3] = (slices - 1) / 2
    return Volume(data.reshape(*data.shape[:2], -1, slices).mean(-1), flair.affine @ scale)


def thickness(model: Model) -> None:
    def volume_ml(flair: Volume, regions: Volume) -> float:
        return np.count_nonzero(segment_wmh(flair, regions, model).data >= model.threshold) * flair.voxel_ml

    healthy = load_volume(DATA / "heads/sub-healthy/anat/sub-healthy_FLAIR.nii.gz")
    regions = segment_regions(healthy, model)
    drawn = load_labels(DATA / "wmh/derivatives/reference/sub-ms02/anat/sub-ms02_label-WMH_dseg.nii.gz")
    ms02 = load_volume(DATA / "wmh/sub-ms02/anat/sub-ms02_FLAIR.nii.gz")
    heads = {
        "ms02": (ms02, np.count_nonzero(drawn.data == 1) * drawn.voxel_ml),
        "5 ml, 60% brighter": painted(healthy, regions, 5, 0.6),
        "10 ml, 45% brighter": painted(healthy, regions, 10, 0.45),
    }
    rows = {}
    for name, (flair, truth) in heads.items():
        cuts = {mm: thickened(flair, mm) for mm in (1, 3, 5)}
        rows[name] = {"truth": truth} | {
            mm: volume_ml(c, segment_regions(c, model)) for mm, c in cuts.items()
        }
    shares = {mm: thickened(drawn.with_data(drawn.data == 1), mm) for mm in (1, 3, 5)}
    rows["ms02's mask, from half a voxel"] = {
        mm: (s.data >= 0.5).sum() * s.voxel_ml for mm, s in shares.items()
    }
    show(pd.DataFrame(rows).T)


def wall(model: Model) -> None:
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        for number in range(144, 192, 4):  # the even people of that cohort have painted lesions
            visit = Person(number).visits(Path(scratch), networks=False)[0].visit
            regions, truth = segment_regions(visit.flair, model), visit.wmh
            for policy, chosen in {"keep": replace(model, rim_doubt=0), "doubt": model}.items():
                mask = segment_wmh(visit.flair, regions, chosen).data >= model.threshold
                volumes = {"truth_ml": truth.sum(), "found_ml": mask.sum()}
                row = {name: voxels * visit.flair.voxel_ml for name, voxels in volumes.items()}
                rows.append(row | {"rim": policy, "dice": dice(mask, truth)})
    show(pd.DataFrame(rows).groupby("rim").agg(["mean", "min", "max"]))


if __name__ == "__main__":
    commands = {
        command.__name__: command
        for command in (margin, mottle, rim, infarct_rule, territorial, thickness, wall)
    }
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("command", choices=commands)
    parser.add_argument("--wmh-model", help="default: the shipped one")
    args = parser.parse_args()
    commands[args.command](load_model(args.wmh_model))

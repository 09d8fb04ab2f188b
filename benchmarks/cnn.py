"""The WMH network on real scans. Needs SMALLVESSEL_DATA.

python benchmarks/cnn.py accuracy   scores, ventricles, regions, thresholds, and tests against other tools
python benchmarks/cnn.py strictness Dice of each set, and the normal rim that is taken in, by --wmh-strictness
python benchmarks/cnn.py rim        the same by --wmh-rim, and as if every load were small
python benchmarks/cnn.py contrast   how far volumes move with a scan's contrast, with and without its scaling
python benchmarks/cnn.py infarcts   candidates in the stroke scan, and in the eight scans without an infarct
python benchmarks/cnn.py stress     scrambled orientation and spike artefacts
python benchmarks/cnn.py speed      CPU time and memory on a 1 mm head, beside ANTsPy's default N4
python benchmarks/cnn.py onnx       ONNX Runtime against torch (needs the train extra)
"""

import argparse
import os
import resource
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from smallvessel.algorithms.cnn.infarcts import candidates, infarct_probability
from smallvessel.algorithms.cnn.intensity import clean_signal, relative_to_white_matter
from smallvessel.algorithms.cnn.model import Model, open_network
from smallvessel.algorithms.cnn.regions import VENTRICLES
from smallvessel.algorithms.cnn.rim import Rim
from smallvessel.algorithms.cnn.segment import segment_regions, segment_wmh
from smallvessel.algorithms.cnn.tidying import stricter
from smallvessel.algorithms.image.resample import to_canonical
from smallvessel.algorithms.image.volume import Volume
from smallvessel.algorithms.wmh.comparison import paired_test
from smallvessel.algorithms.wmh.regional_scores import SWEEP_THRESHOLDS, contrast_ratio, scores_by_region
from smallvessel.algorithms.wmh.robustness import SPIKE_LEVELS, add_spikes, stress_test
from smallvessel.algorithms.wmh.scores import IGNORED, dice, score, split_reference
from smallvessel.interfaces.io.images import load_labels, load_mask, load_volume
from smallvessel.interfaces.io.wmh_model import load_model

DATA = Path(os.environ.get("SMALLVESSEL_DATA", "."))
HEALTHY = DATA / "heads/sub-healthy/anat/sub-healthy_FLAIR.nii.gz"


def scans(only: list[str]) -> Iterator[tuple[str, Volume, Volume]]:
    for path in sorted(DATA.glob("wmh/sub-*/anat/*_FLAIR.nii.gz")):
        name = path.parts[-3]
        if not only or name.removeprefix("sub-").startswith(tuple(only)):
            yield name, load_volume(path), load_labels(next(derived("reference", name, "*_dseg")))


def derived(kind: str, name: str, pattern: str) -> Iterator[Path]:
    return DATA.glob(f"wmh/derivatives/{kind}/{name}/anat/{pattern}.nii.gz")


def show(table: pd.DataFrame | pd.Series) -> None:
    print(table.round(3).to_string(), end="\n\n", flush=True)


def rim_ml(mask: np.ndarray, reference: Volume) -> float:
    return np.count_nonzero(mask[reference.data == IGNORED]) * reference.voxel_ml


def accuracy(model: Model, only: list[str]) -> None:
    rows, zones, sweeps, peers = {}, [], [], []
    for name, flair, reference in scans(only):
        regions = segment_regions(flair, model)
        probability = segment_wmh(flair, regions, model).data
        mask, (truth, counted) = probability >= model.threshold, split_reference(reference.data)
        rows[name] = score(mask, reference)
        rows[name]["rim_ml"] = rim_ml(mask, reference)
        rows[name]["contrast_ratio"] = contrast_ratio(flair.data, reference.data, regions.data)
        for path in derived("reference", name, "*ventricles_mask"):
            rows[name]["ventricle_dice"] = dice(np.isin(regions.data, VENTRICLES), load_mask(path).data)
        zones += scores_by_region(mask, reference, regions)
        sweeps.append({level: dice((probability >= level) & counted, truth) for level in SWEEP_THRESHOLDS})
        for path in derived("peers", name, "*_mask"):
            tool = path.name.split("desc-")[1].split("_")[0]
            peers.append((tool, rows[name]["dice"], dice(load_mask(path).data & counted, truth)))

    table = pd.DataFrame(rows).T
    show(table)
    show(table.groupby(lambda name: name.rstrip("0123456789")).mean()["dice"])
    large = table[table["reference_volume_ml"] > 5]
    print(f"Mean Dice {table['dice'].mean():.3f}, mean lesion F1 {table['lesion_f1'].mean():.3f}")
    print(f"Median volume error over 5 ml {large['avd_percent'].median():.1f}%", end="\n\n")
    by_zone = pd.DataFrame(zones).groupby("region", sort=False)
    correlation = by_zone.apply(lambda rows: rows["volume_ml"].corr(rows["reference_volume_ml"]))
    show(pd.DataFrame({"dice": by_zone["dice"].mean(), "volume_r": correlation}))
    show(pd.DataFrame(sweeps).mean().rename_axis("threshold"))
    pairs = pd.DataFrame(peers, columns=["tool", "ours", "theirs"]).groupby("tool")
    show(pd.DataFrame({tool: paired_test(rows["ours"], rows["theirs"]) for tool, rows in pairs}).T)


def strictness(model: Model, only: list[str]) -> None:
    rows = []
    for name, flair, reference in scans(only):
        probability = segment_wmh(flair, segment_regions(flair, model), model).data
        for log_odds in range(-2, 4):
            mask = stricter(probability, log_odds) >= model.threshold
            row = {"set": name.rstrip("0123456789"), "strictness": log_odds}
            rows.append(row | {"rim_ml": rim_ml(mask, reference), **score(mask, reference)})
    table = pd.DataFrame(rows)
    show(table.pivot_table("dice", "strictness", "set").join(table.groupby("strictness")["rim_ml"].sum()))


def rim(model: Model, only: list[str]) -> None:
    rows, shapes = [], {"keep": Rim(reach_mm=0), "doubt": Rim(), "small": Rim(half_load_ml=np.inf)}
    for name, *volumes in scans(only):
        flair, reference = map(to_canonical, volumes)
        regions = segment_regions(flair, model)
        kept = segment_wmh(flair, regions, replace(model, rim_doubt=0))
        for case, shape in shapes.items():
            doubt = model.rim_doubt * shape.likeness(kept, regions.data)
            mask = stricter(kept.data, doubt) >= model.threshold
            rows.append(
                {"scan": name, "case": case, "rim_ml": rim_ml(mask, reference), **score(mask, reference)}
            )
    table = pd.DataFrame(rows)
    show(table.pivot_table(["dice", "volume_ml"], "scan", "case"))
    show(table.groupby("case").agg({"dice": "mean", "lesion_f1": "mean", "rim_ml": "sum"}))


def contrast(model: Model, only: list[str]) -> None:
    """Each tissue's difference from white matter is scaled, as by a longer or shorter echo time."""
    rows = []
    for name, flair, _ in scans(only):
        regions, signal = segment_regions(flair, model), clean_signal(flair)
        relative = relative_to_white_matter(signal, regions.data)
        for power in (1, 0.85, 1.15):
            scan = flair.with_data(signal * np.maximum(relative, 0.05) ** np.float32(power - 1))
            regions = segment_regions(scan, model)
            for mottle in (0, model.mottle):
                found = segment_wmh(scan, regions, replace(model, mottle=mottle)).data >= model.threshold
                rows.append({"scan": name, "power": power, "mottle": mottle, "voxels": found.sum()})
    table = pd.DataFrame(rows).pivot_table("voxels", "scan", ["power", "mottle"])
    moved = 100 * (table.drop(columns=1, level=0).div(table[1], level="mottle") - 1)
    show(pd.concat([moved, moved.abs().agg(["median", "max"])]))


def infarcts(model: Model, only: list[str]) -> None:
    def found(flair: Volume) -> np.ndarray:
        assert model.infarcts
        regions = segment_regions(flair, model)
        return candidates(infarct_probability(flair, regions, model.infarcts), regions)

    stroke = load_volume(DATA / "stroke/sub-stroke/anat/sub-stroke_FLAIR.nii.gz")
    mask, truth = found(stroke), load_mask(next(DATA.glob("stroke/derivatives/**/*_mask.nii.gz"))).data
    print(
        f"Stroke: {mask.sum() * stroke.voxel_ml:.2f} ml, which hold {mask[truth].mean():.0%} of the infarct"
    )
    show(pd.Series({name: found(flair).sum() * flair.voxel_ml for name, flair, _ in scans(only)}))


def stress(model: Model, only: list[str]) -> None:
    rows = {}
    for name, flair, reference in scans(only):
        rows[name] = {row["condition"]: row["dice"] for row in stress_test(flair, reference, model)}
        rng = np.random.default_rng(1)
        striped = flair.with_data(
            add_spikes(flair.data, rng, *SPIKE_LEVELS["spikes_moderate"], magnitude=True)
        )
        mask = segment_wmh(striped, segment_regions(striped, model), model).data >= model.threshold
        rows[name]["moderate_magnitude"] = score(mask, reference)["dice"]
    table = pd.DataFrame(rows).T
    show(pd.concat([table, table.mean().to_frame("mean").T]))


def speed(model: Model, only: list[str]) -> None:
    flair, start = load_volume(HEALTHY), time.process_time()
    probability = segment_wmh(flair, regions := segment_regions(flair, model), model)
    ours, memory = time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    volume = np.count_nonzero(probability.data >= model.threshold) * flair.voxel_ml
    print(f"Healthy head: {volume:.2f} ml of WMH")
    if model.infarcts:
        start = time.process_time()
        volume = (
            candidates(infarct_probability(flair, regions, model.infarcts), regions).sum() * flair.voxel_ml
        )
        print(f"Infarct network: {time.process_time() - start:.1f} s CPU, {volume:.2f} ml of candidates")

    import ants

    image, start = ants.image_read(str(HEALTHY)), time.process_time()
    ants.n4_bias_field_correction(image)
    theirs = 2 * (time.process_time() - start)
    print(
        f"Both stages {ours:.1f} s CPU, {memory:.2f} GB; N4 twice {theirs:.1f} s; ratio {ours / theirs:.2f}"
    )


def onnx(model: Model, only: list[str]) -> None:
    import torch

    from smallvessel.algorithms.cnn.inputs import context_channels, intensity_channel
    from smallvessel.algorithms.training.export import Probabilities, load_weights
    from smallvessel.algorithms.training.networks import build_network
    from smallvessel.algorithms.training.settings import Recipe

    _, flair, _ = next(scans(["clinic02"]))
    regions = segment_regions(flair, model).data
    image = np.moveaxis(intensity_channel(relative_to_white_matter(flair.data, regions))[..., 10:13], 2, 0)
    for stage, second in ((model.regions, False), (model.lesions, True)):
        inputs = np.concatenate([image, context_channels(regions[..., 11])] if second else [image])[None]
        for exported in stage.networks:
            load_weights(network := build_network(Recipe(channels=stage.channels), second), exported)
            expected = Probabilities(network, second).eval()(torch.from_numpy(inputs)).detach().numpy()
            difference = np.abs(open_network(exported)(inputs) - expected).max()
            print(f"Stage {1 + second}: largest difference {difference:.1e}")


if __name__ == "__main__":
    commands = {
        command.__name__: command
        for command in (accuracy, strictness, rim, contrast, infarcts, stress, speed, onnx)
    }
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("command", choices=commands)
    parser.add_argument("--wmh-model", help="default: the shipped one")
    parser.add_argument("--only", nargs="+", default=[], help="starts of subjects' labels, such as svd")
    args = parser.parse_args()
    commands[args.command](load_model(args.wmh_model), args.only)

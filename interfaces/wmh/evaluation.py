"""The analyses of `smallvessel-tools evaluate`, from files or folders to the rows of a table."""

from collections.abc import Collection, Iterator
from pathlib import Path

import numpy as np

from smallvessel.algorithms.cnn.segment import segment_regions
from smallvessel.algorithms.errors import InputError, UsageError, blaming
from smallvessel.algorithms.image.volume import Volume
from smallvessel.algorithms.wmh.comparison import paired_test
from smallvessel.algorithms.wmh.regional_scores import contrast_ratio, scores_by_region, threshold_sweep
from smallvessel.algorithms.wmh.robustness import stress_test
from smallvessel.algorithms.wmh.scores import LESION, score
from smallvessel.interfaces.io.images import load_volume
from smallvessel.interfaces.io.mask_pairs import pair_masks
from smallvessel.interfaces.io.masks import load_wmh_labels, require_grid
from smallvessel.interfaces.io.wmh_model import check_model


def score_masks(predicted: Path, reference: Path) -> list[dict]:
    """One row for each scan."""
    return [
        {"scan": name, **score(mask.data == LESION, truth)}
        for name, mask, truth, _ in _masks(predicted, reference)
    ]


def compare_methods(predicted: Path, other: Path, reference: Path, seed: int = 0) -> list[dict]:
    """One row for each score, over the scans that both methods have."""
    first, second = (
        {row.pop("scan"): row for row in score_masks(path, reference)} for path in (predicted, other)
    )
    if len(scans := sorted(first.keys() & second.keys())) < 2:
        raise UsageError("A comparison needs at least two scans that both methods have", "Give three folders")
    return [
        {
            "score": name,
            **paired_test([first[s][name] for s in scans], [second[s][name] for s in scans], seed),
        }
        for name in first[scans[0]]
        if name != "reference_volume_ml"
    ]


def sweep_thresholds(predicted: Path, reference: Path) -> list[dict]:
    """One row for each scan and threshold. In a folder, the `_probseg` beside a `_mask` is used."""
    rows = []
    for name, file, reference_file in pair_masks(predicted, reference):
        beside = file.with_name(file.name.replace("_mask.nii", "_probseg.nii"))
        file = beside if predicted.is_dir() and beside.exists() else file
        probability, truth = load_volume(file), load_wmh_labels(reference_file)
        require_grid(probability.grid, file, truth.grid, reference_file)
        values = probability.data
        if values.min() < -1e-3 or values.max() > 1.001 or (values.any() and np.isin(values, (0, 1)).all()):
            raise InputError("this is not a probability map", "Give the *_probseg image, from 0 to 1", file)
        rows += [{"scan": name, **row} for row in threshold_sweep(values, truth)]
    return rows


def score_regions(predicted: Path, reference: Path, flairs: Path, model: Path | None = None) -> list[dict]:
    """Seven rows for each scan. The regions come from the model's first stage."""
    rows, loaded = [], check_model(model)
    for name, mask, truth, reference_file in _masks(predicted, reference):
        file, flair = _flair(flairs, name, truth, reference_file, many=reference.is_dir())
        with blaming(file):
            regions = segment_regions(flair, loaded)
        contrast = {"contrast_ratio": contrast_ratio(flair.data, truth.data, regions.data)}
        rows += [
            {"scan": name, **row, **contrast} for row in scores_by_region(mask.data == LESION, truth, regions)
        ]
    return rows


def stress_model(flairs: Path, reference: Path, model: Path | None = None, seed: int = 0) -> list[dict]:
    """One row for each scan and condition."""
    rows, loaded = [], check_model(model)
    for name, file, flair, truth in labelled_scans(flairs, reference):
        with blaming(file):
            rows += [{"scan": name, **row} for row in stress_test(flair, truth, loaded, seed)]
    return rows


def labelled_scans(
    flairs: Path, reference: Path, subjects: Collection[str] = ()
) -> Iterator[tuple[str, Path, Volume, Volume]]:
    """For each reference mask: its scan's name, the FLAIR's file, the FLAIR and the mask's labels."""
    files = {name: file for name, _, file in pair_masks(reference, reference)}
    owners = {name: name.split("_")[0].removeprefix("sub-") for name in files}
    if unknown := set(subjects) - set(owners.values()):
        raise UsageError(f"there is no mask of sub-{min(unknown)} here", "Check the label", reference)
    for name, reference_file in files.items():
        if subjects and owners[name] not in subjects:
            continue
        truth = load_wmh_labels(reference_file)
        yield name, *_flair(flairs, name, truth, reference_file, many=reference.is_dir()), truth


def _masks(predicted: Path, reference: Path) -> Iterator[tuple[str, Volume, Volume, Path]]:
    for name, file, reference_file in pair_masks(predicted, reference):
        mask, truth = load_wmh_labels(file), load_wmh_labels(reference_file)
        require_grid(mask.grid, file, truth.grid, reference_file)
        yield name, mask, truth, reference_file


def _flair(source: Path, scan: str, truth: Volume, reference_file: Path, many: bool) -> tuple[Path, Volume]:
    if source.is_dir():
        found = sorted(source.joinpath(*scan.split("_"), "anat").glob("sub-*_FLAIR.nii*"))
        if len(found) != 1:
            raise InputError(f"{scan} has {len(found)} FLAIR scans here, not one", "Give its files", source)
        source = found[0]
    elif many:
        raise UsageError("a folder of masks needs a BIDS dataset of FLAIR scans", "Give its folder", source)
    flair = load_volume(source)
    require_grid(flair.grid, source, truth.grid, reference_file)
    return source, Volume(flair.data, truth.affine)

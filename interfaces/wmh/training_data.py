"""Finding and reading what a model is trained on."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from smallvessel.algorithms.cnn.model import Model
from smallvessel.algorithms.cnn.segment import segment_regions, segment_wmh
from smallvessel.algorithms.errors import InputError, MissingInputError, UsageError, blaming
from smallvessel.algorithms.image.resample import regrid, resample
from smallvessel.algorithms.simulation.head import Head, head_from_labels
from smallvessel.algorithms.simulation.lesions import LesionShape
from smallvessel.algorithms.simulation.phantom import simulate_phantom
from smallvessel.algorithms.simulation.real import RealScan, measure_scan, real_phantom, real_scan
from smallvessel.algorithms.simulation.sources import PhantomMaker, Sources
from smallvessel.interfaces.io.files import atomic_path, write_json
from smallvessel.interfaces.io.images import load_labels, load_mask, load_volume, open_image
from smallvessel.interfaces.io.masks import load_wmh_labels, require_grid
from smallvessel.interfaces.io.tables import read_json

# How often a phantom comes from each kind of head.
_SIMULATED, _UNLABELLED, _LABELLED = 1.0, 0.6, 2.0
_HELD_OUT_SHARE = 0.1
_PAIRING_ENTITIES = ("sub", "ses", "acq", "ce", "rec", "run")


@dataclass(frozen=True)
class TrainingFiles:
    label_maps: tuple[Path, ...] = ()
    lesion_masks: tuple[Path, ...] = ()
    unlabelled: tuple[Path, ...] = ()
    labelled: tuple[tuple[Path, Path], ...] = ()  # a FLAIR and its mask

    def all(self) -> list[Path]:
        pairs = (path for pair in self.labelled for path in pair)
        return [*self.label_maps, *self.lesion_masks, *self.unlabelled, *pairs]


def find_training_files(
    label_maps: Path | None = None,
    lesion_masks: Path | None = None,
    unlabelled: Path | None = None,
    labelled: Sequence[Path] | None = None,
    exclude: Sequence[str] = (),
) -> TrainingFiles:
    """List the images in each folder and check their headers. `labelled` is a dataset and its masks."""
    unused = set(exclude)

    def find(folder: Path | None, what: str, *patterns: str) -> tuple[Path, ...]:
        if folder is None:
            return ()
        found = {path for p in patterns for end in (".nii", ".nii.gz") for path in folder.glob(p + end)}
        stems = {path: re.split(r"[_.]", path.name)[0] for path in found if not path.name.startswith(".")}
        unused.difference_update(stems.values())
        if not (kept := sorted(path for path, stem in stems.items() if stem not in exclude)):
            raise MissingInputError(f"there are no {what} here", "Check the path", folder)
        return tuple(kept)

    flairs = ("sub-*/anat/*_FLAIR", "sub-*/ses-*/anat/*_FLAIR")
    scans, masks = labelled or (None, None)
    drawn = find(
        masks, "masks named *_label-WMH_mask or _dseg", "**/*_label-WMH*_mask", "**/*_label-WMH*_dseg"
    )
    files = TrainingFiles(
        find(label_maps, "label maps", "*"),
        find(lesion_masks, "lesion masks", "*"),
        find(unlabelled, "FLAIR scans", *flairs),
        _pair(find(scans, "FLAIR scans", *flairs), drawn),
    )
    if unused:  # a mistyped name would let test scans into training
        raise UsageError(f"--exclude {min(unused)} matches no file", "Give the start of a name, like sub-07")
    for path in files.all():
        open_image(path)
    return files


def _pair(flairs: Sequence[Path], masks: Sequence[Path]) -> tuple[tuple[Path, Path], ...]:
    def key(path: Path) -> set[str]:
        return {part for part in path.name.split("_") if part.split("-")[0] in _PAIRING_ENTITIES}

    pairs = []
    for flair in flairs:
        own = [mask for mask in masks if key(mask) == key(flair) and "_space-MNI" not in mask.name]
        if len(own) != 1:
            cause = f"{len(own) or 'no'} masks have this scan's entities"
            raise InputError(
                cause, "Give each FLAIR one mask, or leave its subject out with --exclude", flair
            )
        pairs.append((flair, own[0]))
    return tuple(pairs)


def load_sources(
    files: TrainingFiles,
    labeller: Callable[[], Model],
    scratch: Path,
    threads: int = 1,
    progress: Callable[[str, int, int, str], None] = lambda task, done, total, remark: None,
) -> tuple[Sources, Sources, Sources]:
    """The sources of stage one, stage two and the infarct network.

    `labeller` gives the model that maps real scans. A tenth of the label maps, lesion shapes and labelled
    people is held out for validation.
    """
    total = len(files.all()) - len(files.labelled)
    done = iter(range(1, total + 1))

    def each(load: Callable, paths: Sequence) -> list:
        loaded = []
        for number, path in enumerate(paths):
            loaded.append(load(path, number))
            progress("reading", next(done), total, "")
        return loaded

    def prepare(kind: str, flair: Path, mask: Path | None, number: int) -> RealScan:
        return _prepared(flair, mask, labeller, scratch / f"{kind}-{number}", threads)

    shapes, held_shapes = _split(each(lambda path, _: _lesion_shape(path), files.lesion_masks))
    heads, held_heads = _split(each(lambda path, _: _head(path), files.label_maps))
    unlabelled = each(lambda path, n: prepare("unlabelled", path, None, n), files.unlabelled)
    labelled = each(lambda pair, n: prepare("labelled", pair[0], pair[1], n), files.labelled)
    people = [flair.name.split("_")[0] for flair, _ in files.labelled]

    def drawn(chosen: Sequence[str]) -> list[PhantomMaker]:
        return [partial(real_phantom, s) for s, who in zip(labelled, people, strict=True) if who in chosen]

    trained_people, held_people = _split(sorted(set(people)))
    groups: list[tuple[float, Sequence[PhantomMaker]]] = [
        (_SIMULATED, [partial(simulate_phantom, head, shapes=shapes) for head in heads]),
        (_UNLABELLED, [partial(real_phantom, s, head=measure_scan(s), shapes=shapes) for s in unlabelled]),
        (_LABELLED, drawn(trained_people)),
    ]
    # What a labelled scan marks is WMH, and it may hold infarcts that it does not mark.
    painted, groups = ([pair for pair in chosen if pair[1]] for chosen in (groups[:2], groups))
    simulated = [partial(simulate_phantom, head, shapes=held_shapes) for head in held_heads]
    # Real scans have only stage one's own labels, from which it would learn its own errors.
    return (
        Sources(groups[:1], simulated),
        Sources(groups, drawn(held_people) or simulated),
        Sources(painted, simulated),
    )


def _split(items: list) -> tuple[list, list]:
    """Training and validation items. A single one has to serve as both."""
    held = max(1, round(_HELD_OUT_SHARE * len(items)))
    return items[:-held] or items, items[-held:]


def _head(path: Path) -> Head:
    labels = load_labels(path)
    if np.abs(labels.spacing - 1).max() > 0.03:
        labels = resample(labels, regrid(labels.grid, 1.0), order=0)
    if labels.data.min() < 0 or not all((labels.data == number).any() for number in (2, 3, 4, 8, 17, 43)):
        cause = "this is not a label map of a whole brain with FreeSurfer's numbers"
        raise InputError(cause, "Give maps such as SynthSeg's training labels", path)
    return head_from_labels(labels.data)


def _lesion_shape(path: Path) -> LesionShape:
    mask = load_mask(path)
    if np.abs(mask.spacing - 1).max() > 0.03:
        mask = resample(mask, regrid(mask.grid, 1.0), order=0)
    return LesionShape.from_mask(mask.data, mask.affine)


def _prepared(
    path: Path, mask: Path | None, labeller: Callable[[], Model], folder: Path, threads: int
) -> RealScan:
    """Map a scan once and keep it on disk, so that hundreds fit in memory and a restart is quick."""
    if not (folder / "slices.json").exists():
        flair = load_volume(path)
        drawn = load_wmh_labels(mask) if mask else None
        if mask and drawn:
            require_grid(drawn.grid, mask, flair.grid, path)
        with blaming(path):
            regions = segment_regions(flair, labeller(), threads)
            if drawn is None:
                probability = segment_wmh(flair, regions, labeller(), threads).data
                scan = real_scan(flair, regions, probability=probability)
            else:
                scan = real_scan(flair, regions, mask=drawn.data)
        for name in ("signal", "labels"):
            with atomic_path(folder / f"{name}.npy") as partial_file:
                np.save(partial_file, getattr(scan, name))
        write_json(folder / "slices.json", {"slice_mm": scan.slice_mm, "across": scan.across})
    signal, labels = (np.load(folder / f"{name}.npy", mmap_mode="r") for name in ("signal", "labels"))
    return RealScan(signal, labels, **read_json(folder / "slices.json"))

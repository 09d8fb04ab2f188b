"""Train a WMH network on simulated scans, or train or fine-tune one on your labelled BIDS dataset."""

import argparse
import importlib.util
import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

from smallvessel.algorithms.errors import OutputError, UsageError
from smallvessel.algorithms.training.settings import PRESETS, TrainingSettings

_SHIPPED = "shipped"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("output", type=Path, help="folder for the model; the same command again resumes")
    data = parser.add_argument_group("what to train on (at least --label-maps or --labelled)")
    data.add_argument(
        "--label-maps", type=Path, metavar="DIR", help="whole-head label maps from which to simulate FLAIR"
    )
    data.add_argument(
        "--lesion-masks", type=Path, metavar="DIR", help="masks in MNI space that shape simulated lesions"
    )
    data.add_argument(
        "--labelled",
        type=Path,
        nargs=2,
        metavar=("BIDS_DIR", "MASKS_DIR"),
        help="FLAIR scans, and their *_label-WMH_mask or _dseg files (1 is lesion, 2 is left out)",
    )
    data.add_argument(
        "--unlabelled", type=Path, metavar="BIDS_DIR", help="FLAIR scans into which to paint lesions"
    )
    data.add_argument(
        "--exclude", nargs="+", default=[], metavar="NAME", help="files to leave out, such as sub-07"
    )
    how = parser.add_argument_group("how to train")
    how.add_argument(
        "--preset",
        choices=PRESETS,
        default="slices",
        help="slices: as shipped; paper: the 3D network and recipe of Gibson et al., for a GPU; "
        "tiny: a test (default: %(default)s)",
    )
    how.add_argument("--from-model", metavar="MODEL", help=f"fine-tune a folder, a version or '{_SHIPPED}'")
    how.add_argument(
        "--region-steps",
        type=int,
        metavar="N",
        help="steps for stage one; 0 keeps that of --from-model, else the shipped one "
        "(default: the preset's with --label-maps, else 0)",
    )
    how.add_argument(
        "--lesion-steps", type=int, metavar="N", help="steps for stage two, all members together; 0 likewise"
    )
    how.add_argument(
        "--infarct-steps",
        type=int,
        default=0,
        metavar="N",
        help="steps for the network that finds infarcts; 0 likewise (default: %(default)s)",
    )
    how.add_argument("--learning-rate", type=float, metavar="RATE", help="in place of the preset's")
    how.add_argument("--random-seed", type=int, default=0, metavar="N")
    how.add_argument("--nprocs", type=int, metavar="N", help="threads (default: one for each core)")


def run(args: argparse.Namespace) -> int:
    settings = _settings(args)
    if missing := [name for name in ("torch", "monai", "onnx") if not importlib.util.find_spec(name)]:
        cause = f"Training needs packages that are not installed ({', '.join(missing)})"
        raise UsageError(cause, "Install smallvessel[train], in its clone: pip install '.[train]'")

    from smallvessel.algorithms.cnn.model import Model
    from smallvessel.interfaces.io.wmh_model import MANIFEST, check_model, save_model
    from smallvessel.interfaces.wmh.training_data import find_training_files, load_sources

    if (args.output / MANIFEST).exists():
        raise UsageError("this folder already holds a model", "Give a new folder", args.output)
    files = find_training_files(
        args.label_maps, args.lesion_masks, args.unlabelled, args.labelled, args.exclude
    )
    base = cache(lambda: check_model(None if args.from_model in (None, _SHIPPED) else args.from_model))
    start = base() if args.from_model else None
    if start and settings.lesions.steps and start.lesions.channels != settings.lesions.channels:
        raise UsageError(
            "--from-model has another architecture", "Give the --preset that it was trained with"
        )
    record: dict[str, Any] = {
        "command": _command(args),
        "settings": settings,
        "from_model": start and start.version,
        "files": {kind: len(paths) for kind, paths in vars(files).items()},
    }
    scratch = _claim(args.output / "checkpoints", record | {"sizes": [p.stat().st_size for p in files.all()]})

    import torch

    from smallvessel.algorithms.simulation.patches import FINEST_PIXEL_MM
    from smallvessel.algorithms.training.fitting import best_device, keep_freed_memory
    from smallvessel.algorithms.training.stages import Trainer

    threads = args.nprocs or torch.get_num_threads()
    torch.set_num_threads(threads)
    keep_freed_memory()
    print(f"Training on {best_device().type} with {threads} thread(s).", file=sys.stderr)
    with _progress() as progress:
        for_regions, for_lesions, for_infarcts = load_sources(files, base, scratch, threads, progress)
        trainer = Trainer(scratch, settings.seed, threads, progress)
        if settings.regions.steps:
            regions, record["region_dice"] = trainer.regions(
                for_regions, settings.regions, start.regions if start else None
            )
        else:
            regions = base().regions
        if settings.lesions.steps:
            # A new stage two starts from what stage one knows of anatomy.
            seed_stage = start.lesions if start else regions
            # Labelled scans are read at 1 mm.
            fine = settings.lesions.dimensions == 2 and not files.labelled
            lesions, threshold, record["lesion_dice"] = trainer.lesions(
                for_lesions, settings.lesions, seed_stage, FINEST_PIXEL_MM if fine else 1.0
            )
        else:
            lesions, threshold = base().lesions, base().threshold
        infarcts = base().infarcts
        if settings.infarcts.steps:
            infarcts, record["infarct_dice"] = trainer.infarcts(
                for_infarcts, settings.infarcts, (start.infarcts or start.lesions) if start else lesions
            )
    borrowed = start or not (settings.regions.steps and settings.lesions.steps and settings.infarcts.steps)
    history = (*(base().history if borrowed else ()), record)
    model = Model(regions, lesions, threshold, history=history, infarcts=infarcts)
    if not settings.lesions.steps:  # these were chosen for one network, and say nothing about another
        model = replace(
            model, peak_margin=base().peak_margin, mottle=base().mottle, rim_doubt=base().rim_doubt
        )
    save_model(model, args.output)
    version = check_model(args.output).version
    shutil.rmtree(scratch)
    score = f", validation Dice {record['lesion_dice']:.3f}" if "lesion_dice" in record else ""
    print(f"Model {version}: threshold {threshold}{score}. Use it with --wmh-model {args.output}")
    return 0


def _settings(args: argparse.Namespace) -> TrainingSettings:
    if not (args.label_maps or args.labelled):
        raise UsageError("There is nothing to train on", "Give --label-maps or --labelled")
    preset = PRESETS[args.preset]
    region_steps = (
        preset.regions.steps * bool(args.label_maps) if args.region_steps is None else args.region_steps
    )
    lesion_steps = preset.lesions.steps if args.lesion_steps is None else args.lesion_steps
    steps = (region_steps, lesion_steps, args.infarct_steps)
    if min(*steps, args.random_seed) < 0 or not any(steps):
        raise UsageError("Steps and seed cannot be negative, nor every stage's steps 0", "Correct them")
    if args.infarct_steps and not args.label_maps:
        raise UsageError(
            "Infarcts are learnt from simulated heads", "Give --label-maps, or drop --infarct-steps"
        )
    if region_steps and not args.label_maps:
        raise UsageError("Stage one learns from simulated heads", "Give --label-maps, or drop --region-steps")
    if any(value is not None and not value > 0 for value in (args.learning_rate, args.nprocs)):
        raise UsageError("--learning-rate and --nprocs must be above 0", "Correct them")
    regions, lesions, infarcts = (
        replace(recipe, steps=count, learning_rate=args.learning_rate or recipe.learning_rate)
        for recipe, count in zip((preset.regions, preset.lesions, preset.infarcts), steps, strict=True)
    )
    return TrainingSettings(regions, lesions, args.random_seed, infarcts)


def _command(args: argparse.Namespace) -> str:
    """The command with folders' last names only, because models get passed on."""
    import shlex

    words = ["smallvessel-tools", "train", args.output.resolve().name]
    options = (
        "label_maps lesion_masks labelled unlabelled exclude preset from_model region_steps lesion_steps"
    )
    for option in (*options.split(), "infarct_steps", "learning_rate", "random_seed"):
        if (value := getattr(args, option)) not in (None, []):
            values = value if isinstance(value, list) else [value]
            words += ["--" + option.replace("_", "-"), *(Path(str(item)).name for item in values)]
    return shlex.join(words)


def _claim(scratch: Path, identity: dict[str, Any]) -> Path:
    """Make the checkpoint folder, and refuse to resume some other training from it."""
    from smallvessel.interfaces.io.files import plain, write_json
    from smallvessel.interfaces.io.tables import read_json

    marker = scratch / "training.json"
    if scratch.is_dir() and any(not path.name.startswith(".") for path in scratch.iterdir()):
        if not marker.exists() or read_json(marker) != plain(identity):
            cause = "this folder is from a training with other data or options"
            raise UsageError(cause, "Repeat that command to resume it, or give a new folder", scratch)
        return scratch
    try:
        write_json(marker, identity)
    except OSError as error:
        raise OutputError(
            f"cannot write here ({error.strerror})", "Give another folder", scratch.parent
        ) from error
    return scratch


@contextmanager
def _progress() -> Iterator[Callable[[str, int, int, str], None]]:
    """Bars on a terminal, and plain lines in a log."""
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress, TextColumn

    console = Console(stderr=True)
    if not console.is_terminal:
        yield lambda name, done, total, remark: print(f"{name} {done}/{total} {remark}", file=sys.stderr)
        return
    columns = (*Progress.get_default_columns(), MofNCompleteColumn(), TextColumn("{task.fields[remark]}"))
    with Progress(*columns, console=console, speed_estimate_period=600) as bars:
        task = cache(lambda name: bars.add_task(name, remark=""))
        yield lambda name, done, total, remark: bars.update(
            task(name), completed=done, total=total, remark=remark
        )

"""Make the shipped WMH model from model 684b9c68ceb2. Needs the train extra; the same command resumes.

    python scripts/build_wmh_model.py DATA OUTPUT

DATA holds label-maps/, lesion-masks/ and heads/, which the model card describes. Stage one keeps its
weights. The three members of stage two are averaged into one network, from which the infarct network starts.
"""

import sys
from dataclasses import replace
from pathlib import Path

import torch

from smallvessel.algorithms.cnn.model import Model
from smallvessel.algorithms.training.export import load_weights, to_onnx
from smallvessel.algorithms.training.fitting import keep_freed_memory
from smallvessel.algorithms.training.networks import build_network
from smallvessel.algorithms.training.settings import Recipe, TrainingSettings
from smallvessel.algorithms.training.stages import Trainer
from smallvessel.interfaces.io.wmh_model import load_model, save_model
from smallvessel.interfaces.wmh.training_data import find_training_files, load_sources

START = "684b9c68ceb2"
PEAK_MARGIN = 3.0  # docs/validation.md says how it was chosen
SCORED = ("sub-07", "sub-19", "sub-healthy")
INFARCTS, SEED = replace(TrainingSettings.infarcts, steps=1160), 9


def merged(model: Model) -> Model:
    """With the mean weights of stage two's members, which branch from one trunk, and quick sweeps."""
    recipe = Recipe(channels=model.lesions.channels)
    load_weights(network := build_network(recipe, True), *model.lesions.networks)
    lesions = replace(model.lesions, networks=(to_onnx(network, recipe, True),), quick=True)
    return replace(model, regions=replace(model.regions, quick=True), lesions=lesions)


def main(data: Path, output: Path) -> None:
    torch.set_num_threads(1)
    keep_freed_memory()
    model, scratch = merged(load_model(START)), output / "checkpoints"
    scratch.mkdir(parents=True, exist_ok=True)
    files = find_training_files(data / "label-maps", data / "lesion-masks", data / "heads", exclude=SCORED)
    *_, sources = load_sources(files, lambda: model, scratch)
    trainer = Trainer(scratch, SEED, progress=lambda *state: print(*state, flush=True))
    infarcts, dice = trainer.infarcts(sources, INFARCTS, model.lesions)
    record = {
        "command": "python scripts/build_wmh_model.py",
        "settings": {"infarcts": INFARCTS, "seed": SEED},
        "from_model": START,
        "files": {kind: len(paths) for kind, paths in vars(files).items()},
        "infarct_dice": dice,
    }
    history = (*model.history, record)
    save_model(replace(model, history=history, infarcts=infarcts, peak_margin=PEAK_MARGIN), output)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))

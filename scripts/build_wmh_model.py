"""Make the shipped WMH model from model 684b9c68ceb2. Needs the train extra; the same command resumes.

    python scripts/build_wmh_model.py DATA OUTPUT

DATA holds label-maps/, lesion-masks/ and heads/, which the model card describes. Stage one keeps its
weights. The three members of stage two are averaged into one network, which the infarct network
starts from. Stage two is the mean of that network and a fine-tuned copy, which keeps what the longer
training taught it.
"""

import sys
from dataclasses import replace
from pathlib import Path

import torch

from smallvessel.algorithms.cnn.model import Model, Stage
from smallvessel.algorithms.simulation.patches import FINEST_PIXEL_MM
from smallvessel.algorithms.training.export import load_weights, to_onnx
from smallvessel.algorithms.training.fitting import keep_freed_memory
from smallvessel.algorithms.training.networks import build_network
from smallvessel.algorithms.training.settings import Recipe, TrainingSettings
from smallvessel.algorithms.training.stages import Trainer
from smallvessel.interfaces.io.wmh_model import load_model, save_model
from smallvessel.interfaces.wmh.training_data import find_training_files, load_sources

START = "684b9c68ceb2"
PEAK_MARGIN = 3.0  # the best Dice in `python benchmarks/cnn_simulated.py margin`
SCORED = ("sub-07", "sub-19", "sub-healthy")
SETTINGS = TrainingSettings(
    regions=Recipe(steps=0),
    lesions=Recipe(
        patch_size=96,
        steps=760,
        learning_rate=8e-4,
        betas=(0.5,),
        validation_scans=16,
        norm_settles=0,
        threshold=0.5,
    ),
    infarcts=replace(TrainingSettings.infarcts, steps=1160),
    seed=9,
)


def averaged(stage: Stage, *others: bytes) -> Stage:
    """One network with the mean weights of these, which must descend from one another or from one trunk."""
    load_weights(network := build_network(SETTINGS.lesions, True), *stage.networks, *others)
    return replace(stage, networks=(to_onnx(network, SETTINGS.lesions, True),), quick=True)


def main(data: Path, output: Path) -> None:
    torch.set_num_threads(1)
    keep_freed_memory()
    start, scratch = load_model(START), output / "checkpoints"
    start = replace(start, regions=replace(start.regions, quick=True), lesions=averaged(start.lesions))
    scratch.mkdir(parents=True, exist_ok=True)
    files = find_training_files(data / "label-maps", data / "lesion-masks", data / "heads", exclude=SCORED)
    _, for_lesions, for_infarcts = load_sources(files, lambda: start, scratch)
    trainer = Trainer(scratch, SETTINGS.seed, progress=lambda *state: print(*state, flush=True))
    infarcts, infarct_dice = trainer.infarcts(for_infarcts, SETTINGS.infarcts, start.lesions)
    tuned, threshold, _ = trainer.lesions(for_lesions, SETTINGS.lesions, start.lesions, FINEST_PIXEL_MM)
    record = {
        "command": "python scripts/build_wmh_model.py",
        "settings": SETTINGS,
        "from_model": START,
        "files": {kind: len(paths) for kind, paths in vars(files).items()},
        "infarct_dice": infarct_dice,
    }
    model = Model(start.regions, averaged(tuned, *start.lesions.networks), threshold)
    save_model(
        replace(model, history=(*start.history, record), infarcts=infarcts, peak_margin=PEAK_MARGIN), output
    )


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))

"""Make the shipped WMH model from model 684b9c68ceb2. Needs the train extra; the same command resumes.

    python scripts/build_wmh_model.py DATA OUTPUT

DATA holds label-maps/, lesion-masks/ and heads/, which the model card describes. Stage one keeps its
weights. The three members of stage two are averaged into one network. The infarct network starts from that,
and so does a fine-tuned copy. The new stage two lies halfway to that copy (Wortsman et al., 2022).
"""

import sys
from dataclasses import replace
from pathlib import Path

import torch

from smallvessel.algorithms.cnn.model import Model, Stage
from smallvessel.algorithms.training.export import load_weights, to_onnx
from smallvessel.algorithms.training.fitting import keep_freed_memory
from smallvessel.algorithms.training.networks import build_network
from smallvessel.algorithms.training.settings import Recipe, TrainingSettings
from smallvessel.algorithms.training.stages import Trainer
from smallvessel.interfaces.io.wmh_model import load_model, save_model
from smallvessel.interfaces.wmh.training_data import find_training_files, load_sources

START = "684b9c68ceb2"
PEAK_MARGIN, MOTTLE, RIM_DOUBT = 3.0, 0.032, 1.0  # docs/validation.md says how they were chosen
SCORED = ("sub-07", "sub-19", "sub-healthy")
LESIONS = Recipe(
    steps=3200,
    learning_rate=1.5e-3,
    betas=(0.5,),
    branch_share=1.0,
    snapshots=(1.0,),
    validation_scans=40,
    norm_settles=0.5,
)
INFARCTS = replace(TrainingSettings.infarcts, steps=5600, patch_size=96)
LESION_SEED, INFARCT_SEED = 10, 9


def averaged(*stages: Stage) -> Stage:
    """One network with the mean weights of these stages' members, which all branch from one trunk."""
    recipe = Recipe(channels=stages[0].channels)
    members = [member for stage in stages for member in stage.networks]
    load_weights(network := build_network(recipe, True), *members)
    return replace(stages[0], networks=(to_onnx(network, recipe, True),), quick=True)


def merged(model: Model) -> Model:
    regions = replace(model.regions, quick=True)
    return replace(model, regions=regions, lesions=averaged(model.lesions), peak_margin=PEAK_MARGIN)


def main(data: Path, output: Path) -> None:
    torch.set_num_threads(1)
    keep_freed_memory()
    model, scratch = merged(load_model(START)), output / "checkpoints"
    scratch.mkdir(parents=True, exist_ok=True)
    files = find_training_files(data / "label-maps", data / "lesion-masks", data / "heads", exclude=SCORED)
    _, for_lesions, for_infarcts = load_sources(files, lambda: model, scratch)
    trainer, start = Trainer(scratch, progress=lambda *state: print(*state, flush=True)), model.lesions
    tuned, *_ = replace(trainer, seed=LESION_SEED).lesions(for_lesions, LESIONS, start, start.finest_pixel_mm)
    infarcts, dice = replace(trainer, seed=INFARCT_SEED).infarcts(for_infarcts, INFARCTS, start)
    record = {
        "command": "python scripts/build_wmh_model.py",
        "settings": {"lesions": LESIONS, "infarcts": INFARCTS, "seeds": [LESION_SEED, INFARCT_SEED]},
        "from_model": START,
        "files": {kind: len(paths) for kind, paths in vars(files).items()},
        "infarct_dice": dice,
    }
    model = replace(model, history=(*model.history, record), mottle=MOTTLE, rim_doubt=RIM_DOUBT)
    save_model(replace(model, lesions=averaged(start, tuned), infarcts=infarcts), output)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))

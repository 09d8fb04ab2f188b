"""The stored form of a model: a folder with `model.json` and one ONNX file for each network.

Both are plain data. Loading a model runs no code from it and reads nothing outside its folder.
"""

import hashlib
import json
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from smallvessel.algorithms.cnn.model import Model, Stage, open_network
from smallvessel.algorithms.cnn.regions import CONTEXT, Region
from smallvessel.algorithms.errors import InputError, MissingInputError, UsageError
from smallvessel.interfaces.io.files import atomic_path, write_json
from smallvessel.resources.model import named_model, shipped_model, shipped_versions

FORMAT_VERSION = 2  # format 1 lacks the infarct network, `quick` and the settings in `_LARGEST`
MANIFEST = "model.json"
_LARGEST = {"peak_margin": 6, "mottle": 0.1, "rim_doubt": 3}  # a manifest may leave them out, or at 0
_COPY_AGAIN = "Copy the model's folder again, or train it again"


def model_folder(path: str | Path | None = None) -> Path:
    """The folder of a model that is named by its folder, its manifest or, if it is shipped, its version.

    None is the default model. A folder that is named like a version wins.
    """
    path = shipped_model() if path is None else named_model(path)
    return path.parent if path.name == MANIFEST else path


def save_model(model: Model, folder: str | Path) -> Path:
    """Write a model. The manifest comes last, so a folder that has one is whole."""
    folder = Path(folder)
    stages = {}
    for name, stage in _stages(model).items():
        files = {}
        for number, network in enumerate(stage.networks, 1):
            with atomic_path(folder / (file := f"{name}-{number}.onnx")) as partial:
                partial.write_bytes(network)
            files[file] = hashlib.sha256(network).hexdigest()
        stages[name] = {
            "dimensions": stage.dimensions,
            "channels": stage.channels,
            "finest_pixel_mm": stage.finest_pixel_mm,
            "quick": stage.quick,
            "sha256": files,
        }
    manifest = {"format_version": FORMAT_VERSION, "version": _version(model), "threshold": model.threshold}
    manifest |= {name: getattr(model, name) for name in _LARGEST} | stages | {"history": model.history}
    write_json(folder / MANIFEST, manifest)
    return folder


def load_model(path: str | Path | None = None) -> Model:
    """Read a model and compare its checksums. None gives the shipped one."""
    folder = model_folder(path)
    file = folder / MANIFEST
    if not file.is_file():
        remedy = f"Give the folder that `smallvessel-tools train` wrote, or {' or '.join(shipped_versions())}"
        raise MissingInputError(f"this is not a model: there is no {MANIFEST}", remedy, folder)
    try:
        manifest = json.loads(file.read_bytes())
        if (found := manifest["format_version"]) > FORMAT_VERSION:
            cause = f"the model has format {found}, and this smallvessel reads up to {FORMAT_VERSION}"
            raise InputError(cause, "Upgrade smallvessel", file)
        threshold = float(manifest["threshold"])
        if not 0 < threshold < 1:
            raise ValueError("the threshold is not between 0 and 1")
        regions, lesions = (_load_stage(manifest[name], folder) for name in ("regions", "lesions"))
        infarcts = _load_stage(manifest["infarcts"], folder) if "infarcts" in manifest else None
        settings: dict[str, Any] = {name: _setting(manifest, name) for name in _LARGEST}
        history = tuple(manifest.get("history", ()))
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        reason = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"the model's manifest is damaged ({reason})", _COPY_AGAIN, file) from error
    model = Model(regions, lesions, threshold, history=history, infarcts=infarcts, **settings)
    return replace(model, version=_version(model))


def check_model(path: str | Path | None = None) -> Model:
    """Load a model and try each network on a blank image, so that a bad one fails before any scan is run."""
    model = load_model(path)
    for name, stage in _stages(model).items():
        context, outputs = len(CONTEXT) * (name == "lesions"), len(Region) if name == "regions" else 1
        sides = (stage.stride,) * stage.dimensions
        blank = np.zeros((1, (3 if stage.dimensions == 2 else 1) + context, *sides), np.float32)
        for network in stage.networks:
            try:
                result = open_network(network)(blank)
            except Exception as error:  # ONNX Runtime's errors share no other base
                cause = f"ONNX Runtime cannot run one of the networks ({str(error).splitlines()[0]})"
                raise InputError(cause, _COPY_AGAIN, model_folder(path)) from error
            if result.shape != (1, outputs, *sides) or not np.isfinite(result).all():
                raise InputError("a network gives no valid probabilities", _COPY_AGAIN, model_folder(path))
    return model


def require_infarct_network(model: Model, path: str | Path | None) -> None:
    """Without one, a request to exclude infarcts would silently exclude none."""
    if model.infarcts is None:
        cause = f"model {model.version} knows no infarcts, so --infarcts exclude cannot work"
        raise UsageError(cause, "Drop that option or --wmh-model, or draw lesion masks", model_folder(path))


def _setting(manifest: dict[str, Any], name: str) -> float:
    if not 0 <= (value := float(manifest.get(name, 0))) <= _LARGEST[name]:
        raise ValueError(f"{name} is not between 0 and {_LARGEST[name]}")
    return value


def _stages(model: Model) -> dict[str, Stage]:
    stages = {"regions": model.regions, "lesions": model.lesions}
    return stages | ({"infarcts": model.infarcts} if model.infarcts else {})


def _load_stage(entry: dict[str, Any], folder: Path) -> Stage:
    networks = []
    for name, digest in entry["sha256"].items():
        if not re.fullmatch(r"\w[\w.-]*\.onnx", name):
            raise ValueError(f"{name!r} is not the name of an ONNX file in the model's folder")
        if not (folder / name).is_file():
            raise MissingInputError("this part of the model is missing", _COPY_AGAIN, folder / name)
        networks.append((folder / name).read_bytes())
        if hashlib.sha256(networks[-1]).hexdigest() != digest:
            raise InputError("the file is damaged: its checksum differs", _COPY_AGAIN, folder / name)
    channels = tuple(int(count) for count in entry["channels"])
    if not networks or entry["dimensions"] not in (2, 3) or not 2 <= len(channels) <= 7:
        raise ValueError("a stage has no networks, or an unknown architecture")
    if not 0.25 <= (pixel_mm := float(entry.get("finest_pixel_mm", 1))) <= 1:
        raise ValueError("a stage's finest pixel is not between 0.25 and 1 mm")
    return Stage(tuple(networks), entry["dimensions"], channels, pixel_mm, bool(entry.get("quick")))


def _version(model: Model) -> str:
    digest = hashlib.sha256(repr(model.threshold).encode())
    for stage in _stages(model).values():
        digest.update(b"".join(stage.networks) + b"quick" * stage.quick)
    if model.peak_margin:
        digest.update(f"margin {float(model.peak_margin)}".encode())
    if model.mottle:
        digest.update(f"mottle {float(model.mottle)}".encode())
    if model.rim_doubt:
        digest.update(f"rim {float(model.rim_doubt)}".encode())
    if model.lesions.finest_pixel_mm != 1:  # a model that names no pixel size keeps its version
        digest.update(repr(model.lesions.finest_pixel_mm).encode())
    return digest.hexdigest()[:12]

"""Where the shipped WMH models lie."""

import json
from pathlib import Path

_FOLDER = Path(__file__).parent / "models"


def shipped_model() -> Path:
    """The folder of the model that `--wmh-method cnn` uses unless it is given another."""
    return _FOLDER / "wmh"


def shipped_versions() -> dict[str, Path]:
    """The folders of the default model and of those of earlier releases, by version."""
    folders = sorted(manifest.parent for manifest in _FOLDER.glob("*/model.json"))
    return {json.loads((folder / "model.json").read_bytes())["version"]: folder for folder in folders}


def named_model(name: str | Path) -> Path:
    """A shipped model's folder for its version, unless a folder of that name exists. Any other path stays."""
    return Path(name) if Path(name).is_dir() else shipped_versions().get(str(name), Path(name))

"""Where the shipped WMH model lies."""

from pathlib import Path


def shipped_model() -> Path:
    """The folder of the model that `--wmh-method cnn` uses unless it is given another."""
    return Path(__file__).parent / "models" / "wmh"

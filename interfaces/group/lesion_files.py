"""The public names of `interfaces.io.lesion_model`."""

from smallvessel.interfaces.io.lesion_model import load_model, save_model

__all__ = ["load_model", "save_model"]

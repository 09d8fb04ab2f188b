"""The public names of `interfaces.io.wmh_model`."""

from smallvessel.interfaces.io.wmh_model import load_model

__all__ = ["load_model"]

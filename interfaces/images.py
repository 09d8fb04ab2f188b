"""The public names of `interfaces.io.images`."""

from smallvessel.interfaces.io.images import load_labels, load_mask, load_volume, save_volume

__all__ = ["load_labels", "load_mask", "load_volume", "save_volume"]

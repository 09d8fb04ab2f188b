"""The public names of `interfaces.io.gradients`."""

from smallvessel.interfaces.io.gradients import load_dwi

__all__ = ["load_dwi"]

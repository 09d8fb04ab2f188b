"""The public names of `interfaces.io.matrices`."""

from smallvessel.interfaces.io.matrices import read_matrix

__all__ = ["read_matrix"]

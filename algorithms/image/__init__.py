"""Volumes, grids, warps and the bridge to ANTs."""

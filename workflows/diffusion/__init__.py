"""Graphs of the diffusion branch."""

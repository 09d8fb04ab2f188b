"""Interfaces of the diffusion branch."""

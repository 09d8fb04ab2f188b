"""Interfaces that build and apply RISH models."""

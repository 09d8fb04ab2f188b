"""Graphs that train a RISH model and that apply it."""

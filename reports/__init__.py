"""Figures and HTML from finished derivatives."""

"""Segmentation, markers and scores of white matter hyperintensities."""

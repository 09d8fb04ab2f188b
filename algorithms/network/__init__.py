"""Thresholds and measures of structural networks."""

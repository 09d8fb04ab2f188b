"""Simulated FLAIR scans with known truth."""

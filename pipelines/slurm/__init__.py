"""Submitting levels to SLURM as jobs."""

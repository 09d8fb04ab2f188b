"""Cohort statistics and lesion probability models."""

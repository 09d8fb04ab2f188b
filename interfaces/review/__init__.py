"""Raters' verdicts and clicks, and the published results that they belong to."""

"""Interfaces that compare the visits of one person."""

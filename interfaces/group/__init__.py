"""Interfaces of the group level."""

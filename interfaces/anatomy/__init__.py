"""Interfaces of the anatomy branch."""

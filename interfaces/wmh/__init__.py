"""Interfaces of the WMH branch."""

"""Readers and writers of files. None is a Nipype interface."""

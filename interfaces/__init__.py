"""Thin Nipype interfaces (load, call, save) and the file readers that they share."""

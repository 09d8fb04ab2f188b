"""The template, atlases and model weights that ship with the package."""

"""One module for each command of smallvessel-tools."""

"""The science, on arrays and in-memory images."""

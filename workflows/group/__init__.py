"""The graph of the group level."""

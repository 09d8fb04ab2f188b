"""The harmonize level."""

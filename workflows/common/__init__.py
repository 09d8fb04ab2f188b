"""What every pipeline's graph is built from and ends in."""

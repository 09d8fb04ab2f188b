"""From raw diffusion signal to tensors, skeletons and tracts."""

"""From raw diffusion-weighted signal to tensor maps, skeleton markers and connectomes."""

"""RISH harmonization of diffusion signal across scanners."""

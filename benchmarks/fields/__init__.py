"""Latent fields on grids."""

"""What the user asked to sample: the density, its starts and the sampler."""

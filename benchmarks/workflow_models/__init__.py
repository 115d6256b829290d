"""Small models of the kinds that NumPyro and PyMC document, on simulated data."""

"""The Markov kernels, one file for each algorithm."""

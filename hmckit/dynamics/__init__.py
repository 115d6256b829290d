"""The mathematics that kernels share, on flat vectors in whitened coordinates."""

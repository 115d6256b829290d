"""The experiments of the papers, counted in gradients."""

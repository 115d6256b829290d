"""Find the funnels of a target from its gradients, and fit the map that straightens them."""

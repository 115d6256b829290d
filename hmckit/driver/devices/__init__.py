"""Where chains run, and the compiled programs that move them."""

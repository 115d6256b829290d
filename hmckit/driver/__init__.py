"""`sample` and `tune`: check the arguments, run the engine on either route, and report."""

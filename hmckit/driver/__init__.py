"""`hmckit.sample`: compiled chunks of draws, steered from Python."""

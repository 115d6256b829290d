"""Files: saved results and checkpoint folders."""

"""Benchmarks of hmckit against its peers and its papers. Run `python -m benchmarks --help`."""

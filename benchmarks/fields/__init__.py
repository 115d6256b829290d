"""Latent fields on grids: their targets, references and comparisons.

`targets.py` and `held_out.py` define the fields, and `references.py` writes their moments.
The sections `fields` and `mclmc_authors` are `comparison.py` and `mclmc_authors.py`.
"""

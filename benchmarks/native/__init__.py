"""The peers that compile a model to machine code, with the clock's posteriors in their languages.

Each model has the density and the variables of its namesake in `benchmarks.models`.
"""

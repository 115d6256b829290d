"""The reviews of the default warm-up, and the rules that they apply.

They take NumPy or JAX arrays. An eager run on a CPU reviews in NumPy, which compiles nothing.
"""

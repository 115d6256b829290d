"""Warm-up for `sample`, steered from the host one draw at a time.

The estimates are made in NumPy, in float64. So the compiled program is the one that also
samples, and neither the linear algebra nor a stage that goes unused is ever compiled.
"""

"""Hamiltonian samplers for JAX."""

from hmckit import constraints, diagnostics, targets
from hmckit.base import Adaptation, Info, Kernel, Params, SamplingWarning, State

__all__ = [
    "Adaptation",
    "Info",
    "Kernel",
    "Params",
    "SamplingWarning",
    "State",
    "constraints",
    "diagnostics",
    "targets",
]

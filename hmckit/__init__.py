"""Hamiltonian samplers for JAX."""

from hmckit import adapt, constraints, diagnostics, importance, protocols, targets, tempering
from hmckit.adapt.warmup import warmup
from hmckit.base import Adaptation, Info, Kernel, Params, SamplingWarning, State, Traits
from hmckit.driver.model.density import expectations
from hmckit.driver.model.recipes import Sampler, recipe
from hmckit.driver.results.result import Result
from hmckit.driver.sample import sample
from hmckit.driver.tune import tune
from hmckit.dynamics import hamiltonians, integrators, metrics
from hmckit.importance import evidence
from hmckit.interop.numpyro import sample_numpyro
from hmckit.interop.numpyro_kernel import numpyro_kernel
from hmckit.interop.pymc import sample_pymc
from hmckit.kernels.accept import accept
from hmckit.kernels.adaptive_step import adaptive_step_hmc
from hmckit.kernels.billiard import billiard
from hmckit.kernels.compose import compose
from hmckit.kernels.discrete import discrete_update
from hmckit.kernels.fdhmc import fdhmc
from hmckit.kernels.hmc import hmc
from hmckit.kernels.mams import mams
from hmckit.kernels.mchmc import mchmc
from hmckit.kernels.mclmc import mclmc
from hmckit.kernels.nuts import nuts
from hmckit.kernels.random_walk import random_walk
from hmckit.kernels.refresh import refresh
from hmckit.kernels.run import run
from hmckit.tempering.kernel import tempered
from hmckit.version import __version__ as __version__

__all__ = [
    "Adaptation",
    "Info",
    "Kernel",
    "Params",
    "Result",
    "Sampler",
    "SamplingWarning",
    "State",
    "Traits",
    "accept",
    "adapt",
    "adaptive_step_hmc",
    "billiard",
    "compose",
    "constraints",
    "diagnostics",
    "discrete_update",
    "evidence",
    "expectations",
    "fdhmc",
    "hamiltonians",
    "hmc",
    "importance",
    "integrators",
    "mams",
    "mchmc",
    "mclmc",
    "metrics",
    "numpyro_kernel",
    "nuts",
    "protocols",
    "random_walk",
    "recipe",
    "refresh",
    "run",
    "sample",
    "sample_numpyro",
    "sample_pymc",
    "targets",
    "tempered",
    "tempering",
    "tune",
    "warmup",
]

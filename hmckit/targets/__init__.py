"""Test distributions with exact draws and moments. The defaults are those of the papers.

- Robnik, De Luca, Silverstein and Seljak, "Microcanonical Hamiltonian Monte Carlo" (2022).
- Afshar and Cripps, "Fixed-Distance Hamiltonian Monte Carlo" (2022).
- Okudo and Suzuki, on Hamiltonian Monte Carlo with adaptive step sizes (METR 2016-18).
"""

from hmckit.targets.gaussians import (
    gaussian,
    ill_conditioned_gaussian,
    standard_normal,
    wishart_gaussian,
)
from hmckit.targets.non_gaussian import bimodal, cauchy, funnel, rosenbrock, symmetric_bimodal
from hmckit.targets.target import Target

__all__ = [
    "Target",
    "bimodal",
    "cauchy",
    "funnel",
    "gaussian",
    "ill_conditioned_gaussian",
    "rosenbrock",
    "standard_normal",
    "symmetric_bimodal",
    "wishart_gaussian",
]

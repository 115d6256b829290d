"""Microcanonical Langevin Monte Carlo."""

from functools import partial
from typing import Any

from jax import Array

from hmckit.base import Kernel, LogDensity
from hmckit.dynamics.flows import refresh_direction
from hmckit.dynamics.hamiltonians import Hamiltonian, isokinetic, variable_mass
from hmckit.dynamics.integrators import Integrator
from hmckit.dynamics.noise import coarse_normals, normals_and_uniforms
from hmckit.dynamics.system import System
from hmckit.kernels.microcanonical import microcanonical_kernel

_COARSE_FROM = 64  # from this dimension on, true normals would cost more than the rest of a step


def mclmc(
    logdensity: LogDensity,
    *,
    integrator: Integrator | None = None,
    hamiltonian: Hamiltonian = isokinetic,
    weighted: bool = False,
) -> Kernel:
    """Unit-speed dynamics whose direction is partly refreshed at each step.

    This is Algorithm 2 of Robnik et al. (arXiv:2212.08549). It has no accept test, so its
    draws carry a bias of order ε². Choose it in high dimensions, where it can take much
    longer steps than an exact kernel. `params.length` is the decoherence length L; about √d
    suits a whitened target. A step that is not finite is undone, reverses the direction
    and sets `info.diverged`.

    The direction u follows du/ds = (f − (u·f)·u)/(d − 1), for the whitened gradient f. At each step
    it becomes (u + ν·z)/‖u + ν·z‖, with z from N(0, I) and ν² = (exp(2ε/L) − 1)/d.

    Args:
        logdensity: A function of the position, up to a constant.
        integrator: One of `hmckit.integrators`, or your own coefficients. The default, at
            two gradients, is a balanced step with far less bias. For the other Hamiltonians
            it is `minimal_norm`, or `yoshida` for the Newtonian one.
        hamiltonian: One of `hmckit.hamiltonians`. Weights go in `info.log_weight`.
        weighted: Short for `hamiltonian=variable_mass`: the paper's form, which divides the
            force by d, not d − 1, and gives each draw the weight π^(1/d).

    Returns:
        A `Kernel`, whose `step` takes a `Params`.

    Raises:
        TypeError: If `logdensity` is not a function, or an option is of the wrong kind.
        ValueError: If `integrator` is not valid, or `weighted` contradicts `hamiltonian`.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import hmckit
        >>> key = jax.random.key(0)
        >>> kernel = hmckit.mclmc(lambda x: -0.5 * jnp.sum(x**2))
        >>> state = kernel.init(key, jnp.ones(3))
        >>> _, (draws, infos) = hmckit.run(key, kernel, state, hmckit.Params(0.5, 1.7), 1000)
        >>> round(float(draws.std()))
        1

    References:
        Robnik, De Luca, Silverstein and Seljak (2022), "Microcanonical Hamiltonian Monte Carlo",
        arXiv:2212.08549.
    """
    if weighted and hamiltonian not in (isokinetic, variable_mass):
        raise ValueError("weighted=True means hamiltonian=variable_mass. Give only one of them.")
    hamiltonian = variable_mass if weighted else hamiltonian
    return microcanonical_kernel(logdensity, hamiltonian, integrator, _refresh)


def _refresh(key: Array, system: System, direction: Array, travelled: None) -> tuple[Any, None]:
    """Add noise to the direction at every step, so that it is forgotten over a distance L."""
    d = direction.size
    dtype = direction.dtype
    if d >= _COARSE_FROM:
        noise = coarse_normals(key, d, dtype)
    else:
        noise, _ = normals_and_uniforms(key, d, 0, dtype)
    return partial(refresh_direction, noise=noise, decay=system.step_size / system.length), None

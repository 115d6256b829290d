"""Microcanonical Hamiltonian Monte Carlo."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from hmckit.base import Kernel, LogDensity
from hmckit.dynamics.flows import normalise
from hmckit.dynamics.hamiltonians import Hamiltonian, isokinetic
from hmckit.dynamics.integrators import Integrator
from hmckit.dynamics.noise import normals_and_uniforms
from hmckit.dynamics.system import System
from hmckit.kernels.microcanonical import microcanonical_kernel


def mchmc(
    logdensity: LogDensity,
    *,
    integrator: Integrator | None = None,
    hamiltonian: Hamiltonian = isokinetic,
) -> Kernel:
    """Dynamics at constant energy, with a bounce in a random direction every distance L.

    This is Algorithm 1 of Robnik et al. (arXiv:2212.08549). Each draw is one step, with no
    accept test, so the draws carry a bias of order ε². It mixes about as well as `mclmc`;
    choose it to have deterministic paths between bounces. `params.length` is L, and about
    √d suits a whitened target. An infinite L gives the ESH dynamics of Ver Steeg and
    Galstyan (2021), which in general does not converge to the target.

    Args:
        logdensity: A function of the position, up to a constant.
        integrator: One of `hmckit.integrators`, or your own coefficients. The default, at
            two gradients, is a balanced step with far less bias. For the other Hamiltonians
            it is `minimal_norm`, or `yoshida` for the Newtonian one.
        hamiltonian: One of `hmckit.hamiltonians`. Weights go in `info.log_weight`.

    Returns:
        A `Kernel`, whose `step` takes a `Params`.

    Raises:
        TypeError: If `logdensity` is not a function, or an option is of the wrong kind.
        ValueError: If the coefficients of `integrator` are not symmetric, or do not sum to 1.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import hmckit
        >>> key = jax.random.key(0)
        >>> paper = hmckit.hamiltonians.variable_mass
        >>> kernel = hmckit.mchmc(lambda x: -0.5 * jnp.sum(x**2), hamiltonian=paper)
        >>> state = kernel.init(key, jnp.ones(10))
        >>> state, info = kernel.step(key, state, hmckit.Params(step_size=1.0, length=3.0))
        >>> bool(jnp.isclose(info.log_weight, state.logdensity / 10))
        True

    References:
        Robnik, De Luca, Silverstein and Seljak (2022), "Microcanonical Hamiltonian Monte Carlo",
        arXiv:2212.08549.
    """
    return microcanonical_kernel(
        logdensity, hamiltonian, integrator, _bounce, measures_distance=True
    )


def _bounce(key: Array, system: System, direction: Array, travelled: Array) -> tuple[Any, Array]:
    """Draw a new direction once the distance `travelled` since the last bounce has reached L."""

    def fresh() -> Array:
        noise, _ = normals_and_uniforms(key, direction.size, 0, direction.dtype)
        return normalise(noise)

    def disturb(direction: Array) -> Array:
        return lax.cond(travelled >= system.length, fresh, lambda: direction)

    # The remainder carries over, so the mean distance is L even where ε does not divide it.
    return disturb, jnp.fmod(travelled, system.length) + system.step_size

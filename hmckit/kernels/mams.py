"""The Metropolis-adjusted microcanonical sampler."""

from jax import Array

from hmckit.base import Kernel, LogDensity, Traits
from hmckit.dynamics import balanced
from hmckit.dynamics.flows import isokinetic, refresh_direction
from hmckit.dynamics.halving import require_halvings
from hmckit.dynamics.integrators import Integrator, coefficients, leapfrog
from hmckit.kernels.trajectory import trajectory_kernel


def mams(
    logdensity: LogDensity,
    *,
    integrator: Integrator = leapfrog,
    refreshment: float = 0.0,
    jitter: float = 0.5,
    max_steps: int = 1024,
    max_halvings: int = 0,
) -> Kernel:
    """The Metropolis-adjusted microcanonical sampler, which is the default kernel of `sample`.

    Choose it as an exact kernel that usually needs fewer gradients than HMC. The particle moves at
    unit speed, so `params.length` is a distance; about 1.5·√d suits a whitened target.

    A draw takes a uniform direction u and follows dx/ds = S·u and du/ds = (f − (u·f)·u)/(d − 1),
    where S is the metric and f = Sᵀ∇log π(x). The kinetic energy that the kicks add is minus the
    log Jacobian of the trajectory, so accepting with probability min(1, exp(−ΔE)) is exact.

    Args:
        logdensity: A function of the position, up to a constant.
        integrator: One of `hmckit.integrators`, or your own coefficients. From d = 16, the
            kicks of `leapfrog` are corrected, which allows far longer steps on a whitened target.
        refreshment: Partial refreshment between steps: over one trajectory the direction's
            memory falls by e^(−refreshment). The authors' Langevin variant has 0.8.
        jitter: The length varies by this fraction either way, which avoids resonances.
        max_steps: A longer trajectory is cut short, and sets `info.capped`.
        max_halvings: A trajectory with too large an energy error, as in a funnel's neck, is run
            again with its steps halved, up to this many times. The kernel stays exact, and its
            info gains `num_halved`, `halvings`, `unresolved` and `irreversible`.

    Returns:
        A `Kernel`, whose `step` takes a `Params`.

    Raises:
        TypeError: If `logdensity` is not a function, or an option is of the wrong kind.
        ValueError: If an option is out of range.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import hmckit
        >>> key = jax.random.key(0)
        >>> kernel = hmckit.mams(lambda x: -0.5 * jnp.sum(x**2))
        >>> state = kernel.init(key, jnp.ones(3))
        >>> _, (draws, infos) = hmckit.run(key, kernel, state, hmckit.Params(1.0, 2.5), 1000)
        >>> round(float(draws.std()))
        1

    References:
        Robnik, Cohn-Gordon and Seljak (2025), on Metropolis-adjusted microcanonical sampling.
    """
    require_halvings(max_halvings)
    if not refreshment >= 0:
        raise ValueError(f"refreshment must be 0 (none) or positive, not {refreshment!r}.")

    def refresh(direction: Array, noise: Array, fraction: Array) -> Array:
        return refresh_direction(direction, noise, refreshment * fraction)

    kernel = trajectory_kernel(
        logdensity,
        balanced.for_leapfrog if integrator is leapfrog else isokinetic,
        integrator,
        jitter,
        max_steps,
        max_halvings=max_halvings,
        refresh=refresh if refreshment else None,
        min_dimension=2,
    )
    return kernel.with_traits(
        Traits(
            applies_metric=True,
            length="distance",
            step_is_distance=True,
            integrator=coefficients(integrator),
            max_halvings=max_halvings,
        )
    )

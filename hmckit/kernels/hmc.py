"""Hamiltonian Monte Carlo."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from jax import Array

from hmckit.base import Kernel, LogDensity, Params, State, Traits, WhitenedDensity
from hmckit.dynamics.flows import Flow, canonical
from hmckit.dynamics.halving import require_halvings
from hmckit.dynamics.integrators import Integrator, coefficients, leapfrog
from hmckit.dynamics.metrics import Straightened
from hmckit.dynamics.reflection import (
    Bounds,
    flat_bounds,
    reflecting_drift,
    require_inside,
    require_pair,
)
from hmckit.dynamics.system import Point, System
from hmckit.kernels.shaped import shaped_kernel
from hmckit.kernels.trajectory import trajectory_kernel
from hmckit.trees import Layout


def hmc(
    logdensity: LogDensity,
    *,
    integrator: Integrator = leapfrog,
    bounds: Bounds | None = None,
    adjusted: bool = True,
    jitter: float = 0.5,
    max_steps: int = 1024,
    max_halvings: int = 0,
) -> Kernel:
    """Hamiltonian Monte Carlo with a jittered integration time (Duane et al., 1987).

    Choose it for a plain exact kernel whose vectorised chains all take the same number of
    steps, as they do in `sample`, or if `init` gave them one key. `params.length` is the mean
    integration time; about 1.5 suits a whitened target.

    A draw takes a momentum p from N(0, I) and follows dx/dt = S·p and dp/dt = Sᵀ∇log π(x), where S
    is the metric. It accepts the end with probability min(1, exp(−ΔH)), for the energy H = ‖p‖²/2 −
    log π(x).

    Args:
        logdensity: A function of the position, up to a constant.
        integrator: One of `hmckit.integrators`, or your own coefficients.
        bounds: `(lower, upper)`: the particle reflects off the walls of this box, so the log
            density is never called outside it. Each is a number, an array or a pytree like
            the position. None, an infinity or a missing key leaves that side open. With a
            metric that is not diagonal, over 100 + 10·d bounces in a step is a divergence.
        adjusted: If False, skip the accept test. The draws then have a bias of order ε².
        jitter: The time varies by this fraction either way, which avoids resonances.
        max_steps: A longer trajectory is cut short, and sets `info.capped`.
        max_halvings: A trajectory with too large an energy error, as in a funnel's neck, is run
            again with its steps halved, up to this many times. The kernel stays exact, and its
            info gains `num_halved`, `halvings`, `unresolved` and `irreversible`.

    Returns:
        A `Kernel`, whose `step` takes a `Params`.

    Raises:
        TypeError: If `logdensity` is not a function, or an option is of the wrong kind.
        ValueError: If an option is out of range, or a start lies outside `bounds`.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import hmckit
        >>> key = jax.random.key(0)
        >>> kernel = hmckit.hmc(lambda x: -0.5 * jnp.sum(x**2))
        >>> state = kernel.init(key, jnp.zeros(3))
        >>> state, info = kernel.step(key, state, hmckit.Params(step_size=0.5, length=1.5))
        >>> 2 <= int(info.num_gradients) <= 4  # 3 steps on average
        True

    References:
        Duane, Kennedy, Pendleton and Roweth (1987), "Hybrid Monte Carlo".
    """
    require_halvings(max_halvings)

    def kernel_for(flow: Flow) -> Kernel:
        return trajectory_kernel(
            logdensity,
            flow,
            integrator,
            jitter,
            max_steps,
            adjusted=adjusted,
            max_halvings=max_halvings,
        )

    unbounded = kernel_for(canonical)  # this also checks the other arguments
    traits = Traits(
        applies_metric=True,
        length="time",
        exact=adjusted,
        integrator=coefficients(integrator),
        bounds=bounds,
        max_halvings=max_halvings,
    )
    if bounds is None:
        return unbounded.with_traits(traits)
    require_pair(bounds)
    if isinstance(logdensity, WhitenedDensity):
        raise ValueError(
            "bounds would apply to whitened coordinates here, since the kernel that wraps this one "
            "declares no traits. Return wrapper.with_traits(inner.traits), or use constraints=."
        )

    def bounded(layout: Layout) -> Kernel:
        def drift(system: System, point: Point, time: Array) -> Point:
            example = layout.unflatten(np.zeros(point.position.size))
            lower, upper = flat_bounds(bounds, example)
            return reflecting_drift(lower, upper, system, point, time)

        kernel = kernel_for(canonical._replace(drift=drift))
        step = _with_linear_metric(kernel.step)
        if kernel.loop is None:
            return Kernel(kernel.init, step)
        loop = kernel.loop._replace(begin=_with_linear_metric(kernel.loop.begin))
        return Kernel(kernel.init, step, loop.standing_for(step))

    kernel = shaped_kernel(bounded, partial(require_inside, bounds), uneven=max_halvings > 0)
    return kernel.with_traits(traits)


def _with_linear_metric(
    start: Callable[[Array, State, Params], Any],
) -> Callable[..., Any]:
    """Make a kernel's `step`, or its loop's `begin`, check first that the metric is linear."""

    def checked(key: Array, state: State, params: Params) -> Any:
        if isinstance(params.metric, Straightened):
            raise ValueError(
                "params.metric holds a reparameterisation, which would bend the walls of "
                "bounds. Use params.metric.linear, or constraints in place of bounds."
            )
        return start(key, state, params)

    return checked

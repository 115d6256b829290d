"""Fixed-distance Hamiltonian Monte Carlo."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from hmckit.base import Kernel, LogDensity, Traits
from hmckit.dynamics.accept import metropolis
from hmckit.dynamics.flows import canonical, norm
from hmckit.dynamics.integrators import Integrator, leapfrog
from hmckit.dynamics.noise import jitter_factor, normals_and_uniforms
from hmckit.dynamics.system import Point, System
from hmckit.kernels.build import Departure, Outcome, build_kernel
from hmckit.validate import require_count, require_fraction


class Flight(NamedTuple):
    """The state of the fixed-distance leapfrog."""

    point: Point
    speed: Array  # ‖p‖ in the latest drift
    time: Array  # of the next drift: τ at first, then ε. At the end it holds τ′.
    remaining: Array  # of the distance
    displacement: Array  # from the start, in whitened coordinates
    num_steps: Array
    arrived: Array


class _Walk(NamedTuple):
    path: Flight
    first_momentum: Array
    first_speed: Array
    uniform: Array
    running: Array


def start_path(
    system: System, point: Point, tau: Array, distance: Array, end_kicks: bool
) -> Flight:
    """Prepare for the first drift, whose time τ is uniform between 0 and the step size ε."""
    if end_kicks:
        point = canonical.kick(point, tau - system.step_size / 2)
    return Flight(
        point=point,
        speed=norm(point.momentum),
        time=tau,
        remaining=distance,
        displacement=jnp.zeros_like(point.position),
        num_steps=jnp.int32(0),
        arrived=jnp.bool_(False),
    )


def extend_path(system: System, path: Flight, end_kicks: bool) -> Flight:
    """Drift, stopping early where the distance runs out, and kick."""
    epsilon = system.step_size
    momentum = path.point.momentum
    speed = norm(momentum)
    arrived = path.time * speed >= path.remaining
    time = jnp.where(arrived, path.remaining / speed, path.time)
    point = canonical.drift(system, path.point, time)
    # A path that ends within its first drift keeps τ, which makes it its own inverse.
    last_tau = jnp.where(path.num_steps == 0, path.time, time)
    last_kick = last_tau - epsilon / 2 if end_kicks else 0
    return Flight(
        point=canonical.kick(point, jnp.where(arrived, last_kick, epsilon)),
        speed=speed,
        time=jnp.where(arrived, last_tau, epsilon),
        remaining=path.remaining - time * speed,
        displacement=path.displacement + time * momentum,
        num_steps=path.num_steps + 1,
        arrived=arrived,
    )


def fdhmc(
    logdensity: LogDensity,
    *,
    end_kicks: bool = True,
    integrator: Integrator = leapfrog,
    jitter: float = 0.25,
    max_steps: int = 1024,
) -> Kernel:
    """HMC that travels a fixed distance, not a fixed time (Afshar and Cripps, NeurIPS 2022).

    Choose it where the speed along a trajectory varies much, as in funnels of few
    dimensions. `params.length` is the mean distance D; about 1.5·√d suits a whitened target.
    `state.extra` holds the whitened distance from the last start to its proposal.

    A draw follows Hamilton's equations for the time T at which ∫₀ᵀ ‖p(t)‖ dt = D. The momentum p
    starts with a density proportional to ‖p‖·exp(−‖p‖²/2), which cancels the Jacobian of that map.

    Args:
        logdensity: A function of the position, up to a constant.
        end_kicks: Kick at both ends, which makes the scheme second order. False gives the
            published Algorithm 1, which needs much smaller steps in high dimensions.
        integrator: The method is defined for `leapfrog` alone.
        jitter: The distance varies by this fraction either way, which avoids resonances.
        max_steps: A longer trajectory is rejected, and sets `info.capped`.

    Returns:
        A `Kernel`, whose `step` takes a `Params`.

    Raises:
        TypeError: If `logdensity` is not a function, or an option is of the wrong kind.
        ValueError: If an option is out of range, or `integrator` is not `leapfrog`.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import hmckit
        >>> key = jax.random.key(0)
        >>> kernel = hmckit.fdhmc(lambda x: -0.5 * jnp.sum(x**2))
        >>> state = kernel.init(key, jnp.ones(3))
        >>> _, (draws, infos) = hmckit.run(key, kernel, state, hmckit.Params(0.5, 2.6), 1000)
        >>> round(float(draws.std()))
        1

    References:
        Afshar and Cripps (2022), "Fixed-Distance Hamiltonian Monte Carlo", NeurIPS.
    """
    require_count("max_steps", max_steps)
    require_fraction("jitter", jitter, allow_zero=True)
    if tuple(integrator) != leapfrog:
        raise ValueError(
            "fdhmc takes only integrator=leapfrog, as it stops between two kicks. "
            "For another integrator use hmckit.hmc or hmckit.mams."
        )

    def begin(key: Array, system: System, draw: Departure) -> _Walk:
        d = draw.point.position.size
        dtype = draw.point.position.dtype
        noise, (fraction, uniform) = normals_and_uniforms(key, d + 1, 2, dtype)
        # The direction is uniform, and the size has the χ law with d + 1 degrees of freedom.
        momentum = noise[:d] * (norm(noise) / norm(noise[:d]))
        distance = system.length * jitter_factor(draw.jitter_index, jitter, dtype)
        point = draw.point._replace(momentum=momentum)
        path = start_path(system, point, fraction * system.step_size, distance, end_kicks)
        return _Walk(path, momentum, path.speed, uniform, jnp.bool_(True))

    def advance(system: System, walk: _Walk) -> _Walk:
        path = extend_path(system, walk.path, end_kicks)
        finite = jnp.isfinite(path.point.logdensity) & jnp.isfinite(path.speed)
        running = ~path.arrived & finite & (path.num_steps < max_steps)
        return walk._replace(path=path, running=running)

    def finish(system: System, start: Point, walk: _Walk) -> Outcome:
        path = walk.path
        start = start._replace(momentum=walk.first_momentum)
        # The momentum's density has a factor ‖p‖. The trajectory's Jacobian is the speed in its
        # first drift over that in its last.
        size_ratio = norm(path.point.momentum) / norm(start.momentum)
        factor = size_ratio * walk.first_speed / path.speed
        correction = jnp.where(path.arrived, jnp.log(factor), -jnp.inf)
        point, info = metropolis(canonical, walk.uniform, start, path.point, correction)
        capped = ~path.arrived & (path.num_steps == max_steps)
        info = info._replace(num_gradients=path.num_steps, num_steps=path.num_steps, capped=capped)
        return Outcome(point, info, extra=jnp.where(info.diverged, 0, norm(path.displacement)))

    kernel = build_kernel(
        logdensity,
        begin,
        advance,
        finish,
        uneven=True,
        jitters=jitter > 0,
        init_extra=lambda key, state: jnp.zeros_like(state.logdensity),
    )
    return kernel.with_traits(
        Traits(applies_metric=True, length="distance", integrator=tuple(leapfrog), uneven=True)
    )

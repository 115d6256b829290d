"""Random-walk Metropolis."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from hmckit.base import Kernel, LogDensity, Traits
from hmckit.dynamics.accept import describe, metropolis
from hmckit.dynamics.flows import canonical
from hmckit.dynamics.noise import normals_and_uniforms
from hmckit.dynamics.system import Point, System
from hmckit.kernels.build import Departure, Outcome, build_kernel
from hmckit.validate import require_count


class _Walk(NamedTuple):
    point: Point
    key: Array
    total_acceptance: Array
    worst_error: Array
    num_steps: Array
    running: Array


def random_walk(logdensity: LogDensity, *, max_steps: int = 1024) -> Kernel:
    """Metropolis updates with a Gaussian proposal (Metropolis et al., 1953).

    Choose it as a baseline, or as the partner that Neal gives to `billiard`. It needs about
    d updates to reach an independent point. `params.step_size` is the proposal's scale, for
    which 2.4/√d suits a whitened target, and `params.length` is the number of updates in a
    draw. The info has their mean acceptance and their largest energy error. Each update
    costs a gradient, which the state keeps for whichever kernel comes next.

    An update proposes x′ = x + ε·S·z, for the metric S and z from N(0, I). It accepts with
    probability min(1, π(x′)/π(x)).

    Args:
        logdensity: A function of the position, up to a constant.
        max_steps: More updates than this are cut short, and set `info.capped`.

    Returns:
        A `Kernel`, whose `step` takes a `Params`.

    Raises:
        TypeError: If `logdensity` is not a function, or an option is of the wrong kind.
        ValueError: If `max_steps` is below 1.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import hmckit
        >>> key = jax.random.key(0)
        >>> kernel = hmckit.random_walk(lambda x: -0.5 * jnp.sum(x**2))
        >>> state = kernel.init(key, jnp.ones(3))
        >>> _, (draws, infos) = hmckit.run(key, kernel, state, hmckit.Params(1.4, length=3), 1000)
        >>> round(float(draws.std()))
        1

    References:
        Metropolis, Rosenbluth, Rosenbluth, Teller and Teller (1953).
    """
    require_count("max_steps", max_steps)

    def begin(key: Array, system: System, draw: Departure) -> _Walk:
        zero = jnp.zeros_like(draw.point.logdensity)
        point = draw.point._replace(momentum=jnp.zeros_like(draw.point.momentum))
        return _Walk(
            point=point,
            key=key,
            total_acceptance=zero,
            worst_error=zero - jnp.inf,
            num_steps=jnp.int32(0),
            running=jnp.bool_(True),
        )

    def advance(system: System, walk: _Walk) -> _Walk:
        x = walk.point.position
        num_steps = walk.num_steps + 1
        noise, (uniform,) = normals_and_uniforms(walk.key, x.size, 1, x.dtype, stream=num_steps)
        proposal = system.move(walk.point, x + system.step_size * system.metric.apply(noise))
        point, info = metropolis(canonical, uniform, walk.point, proposal)
        total = walk.total_acceptance + info.acceptance
        worst = jnp.maximum(walk.worst_error, info.energy_error)
        wanted_steps = jnp.minimum(jnp.round(system.length), max_steps)
        running = num_steps.astype(x.dtype) < wanted_steps
        return _Walk(point, walk.key, total, worst, num_steps, running)

    def finish(system: System, start: Point, walk: _Walk) -> Outcome:
        acceptance = walk.total_acceptance / walk.num_steps.astype(start.position.dtype)
        info = describe(acceptance, walk.worst_error, -walk.point.logdensity)._replace(
            num_gradients=walk.num_steps,
            num_steps=walk.num_steps,
            capped=jnp.round(system.length) > max_steps,
        )
        return Outcome(walk.point, info)

    kernel = build_kernel(logdensity, begin, advance, finish)
    return kernel.with_traits(Traits(applies_metric=True, acceptance=0.3))

"""HMC whose step size follows the geometry along a trajectory (Okudo and Suzuki, 2016)."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hmckit.base import Kernel, LogDensity, Numeric, PyTree, State, Traits
from hmckit.dynamics.accept import DIVERGENCE, metropolis
from hmckit.dynamics.flows import canonical, dot
from hmckit.dynamics.integrators import (
    Integrator,
    coefficients,
    gradients_per_step,
    integrate,
    leapfrog,
)
from hmckit.dynamics.noise import normals_and_uniforms, uniforms
from hmckit.dynamics.system import Point, System, differentiate
from hmckit.kernels.build import Departure, Outcome, build_kernel
from hmckit.kernels.shaped import shaped_kernel
from hmckit.kernels.trajectory import jittered_steps
from hmckit.trees import Layout, flatten
from hmckit.validate import require_count, require_fraction

Sigma: TypeAlias = Callable[[PyTree, PyTree], Numeric]

_SPREAD = 0.2  # the standard deviation of log z about −log σ
_NEEDS_MOMENTUM = (
    "z_range needs a sigma that depends on p. Otherwise z*sigma hardly changes, and a chain "
    "samples the wrong law for a very long time. Leave z_range out."
)


class _Phase(NamedTuple):
    """A point of the extended phase space, with log σ and G = −d(log σ)/dt there."""

    point: Point
    z: Array
    log_sigma: Array
    rate: Array


class _Walk(NamedTuple):
    first: _Phase
    last: _Phase
    uniform: Array
    wanted_steps: Array
    num_steps: Array
    running: Array


def adaptive_step_hmc(
    logdensity: LogDensity,
    sigma: Sigma | None = None,
    *,
    z_range: tuple[float, float] | None = None,
    sigma_cost: int = 0,
    integrator: Integrator = leapfrog,
    jitter: float = 0.5,
    max_steps: int = 1024,
) -> Kernel:
    """Exact HMC with steps of about ε·σ(q, p), which shrink where the target is narrow.

    Choose it when the target's scale varies from place to place, as in a funnel, so that no
    single step size serves. A step lasts ε/z, where z is a further variable that follows 1/σ.
    A draw takes a jittered `params.length / params.step_size` steps.

    Moves toward a smaller σ are sometimes rejected however small ε is. So tune ε on
    `info.energy_error`, which holds the integrator's error alone, not on `info.acceptance`.

    Args:
        logdensity: A function of the position, up to a constant.
        sigma: `sigma(q, p)`, a positive scalar that is even in p. The whitened momentum p is
            shaped like the position q. The default is (½ + ‖f‖⁴/2d²)^(−¼) for the whitened
            force f. It needs second derivatives: a Hessian-vector product at each step,
            which is counted as one more gradient.
        z_range: By default log z is drawn about −log σ at each draw. Give `(low, high)` for
            the paper's z, which persists and is uniform on that range. Only changes of p
            then renew z·σ, so `sigma` must depend on p.
        sigma_cost: What `sigma` and its derivative add to `num_gradients` at each call. Set
            it if yours is costly, for instance if it differentiates the log density.
        integrator: One of `hmckit.integrators`, or your own coefficients.
        jitter: The number of steps varies by this fraction either way.
        max_steps: A longer trajectory is cut short, and sets `info.capped`.

    Returns:
        A `Kernel`, whose `step` takes a `Params`.

    Raises:
        TypeError: If `logdensity` is not a function, or an option is of the wrong kind.
        ValueError: If an option is out of range, or `z_range` is given with a `sigma` that does not
            depend on p.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import hmckit
        >>> key = jax.random.key(0)
        >>> def funnel(q):
        ...     v, x = q["v"], q["x"]
        ...     return -(v**2) / 18 - 0.5 * jnp.sum(v + x**2 * jnp.exp(-v))
        >>> kernel = hmckit.adaptive_step_hmc(funnel, lambda q, p: (1 + jnp.exp(-q["v"])) ** -0.5)
        >>> state = kernel.init(key, {"v": 0.0, "x": jnp.ones(9)})
        >>> state, info = kernel.step(key, state, hmckit.Params(step_size=0.3, length=3.0))
        >>> 5 <= int(info.num_steps) <= 15  # 10 on average
        True

    References:
        Okudo and Suzuki (2016), "Hamiltonian Monte Carlo with Explicit, Reversible, and
        Volume-preserving Adaptive Step Size Control", METR 2016-18, University of Tokyo.
    """
    differentiate(logdensity)  # to check it now, as the kernel is made later
    _check_options(sigma, z_range)
    require_count("max_steps", max_steps)
    require_fraction("jitter", jitter, allow_zero=True)
    sigma_cost = require_count("sigma_cost", sigma_cost, minimum=0)
    # The default σ costs a Hessian-vector product at each point. At the start it also needs the
    # gradient again, to differentiate it.
    start_cost = 2 if sigma is None else sigma_cost
    rate_cost = 1 if sigma is None else sigma_cost
    step_cost = gradients_per_step(integrator) + rate_cost

    def begin(layout: Layout, key: Array, system: System, draw: Departure) -> _Walk:
        d = draw.point.position.size
        dtype = draw.point.position.dtype
        noise, (uniform,) = normals_and_uniforms(key, d + 1, 1, dtype)
        point = draw.point._replace(momentum=noise[:d])
        force_change: Callable[[Array], Array] = jnp.zeros_like
        if sigma is None:
            _, force_change = _move(system, point, point.position, linearised=True)
        log_sigma, rate = _log_sigma_and_rate(sigma, layout, system, point, force_change)
        z = draw.extra if z_range else jnp.exp(_SPREAD * noise[d] - log_sigma)
        wanted = jittered_steps(system, draw, jitter, max_steps)
        first = _Phase(point, z, log_sigma, rate)
        return _Walk(first, first, uniform, wanted, jnp.int32(0), jnp.bool_(True))

    def advance(layout: Layout, system: System, walk: _Walk) -> _Walk:
        last = _step(sigma, layout, integrator, system, walk.last)
        num_steps = walk.num_steps + 1
        more = num_steps < jnp.minimum(walk.wanted_steps, max_steps)
        running = more & jnp.isfinite(last.point.logdensity + last.rate)
        return walk._replace(last=last, num_steps=num_steps, running=running)

    def finish(system: System, start: Point, walk: _Walk) -> Outcome:
        first = walk.first
        last = walk.last
        # `z_error` is z's share of the integrator's error. `log_ratio` is the rest of the change in
        # z's log density, which no smaller step would remove.
        if z_range:
            low, high = z_range
            is_finite = jnp.isfinite(last.z + last.log_sigma)
            z_error = jnp.where(is_finite, 0, jnp.inf).astype(last.z.dtype)
            log_ratio = jnp.where((low <= last.z) & (last.z <= high), 0, -jnp.inf)
        else:
            z_error = _z_energy(last) - _z_energy(first)
            log_ratio = last.log_sigma - first.log_sigma
        point, info = metropolis(
            canonical, walk.uniform, first.point, last.point, log_ratio - z_error
        )
        error = jnp.where(jnp.isfinite(z_error), info.energy_error + z_error, jnp.inf)
        info = info._replace(
            num_gradients=start_cost + step_cost * walk.num_steps,
            energy_error=error,
            diverged=error > DIVERGENCE,
            num_steps=walk.num_steps,
            capped=walk.wanted_steps > max_steps,
        )
        z = jnp.where(walk.uniform < info.acceptance, last.z, first.z)
        return Outcome(point, info, z if z_range else None)

    def first_z(key: Array, state: State) -> Array | None:
        if z_range is None:
            return None
        low, high = map(float, z_range)
        return low + (high - low) * uniforms(key, 1, state.logdensity.dtype)[0]

    def make(layout: Layout) -> Kernel:
        return build_kernel(
            logdensity,
            partial(begin, layout),
            partial(advance, layout),
            finish,
            jitters=jitter > 0,
            init_extra=first_z,
        )

    kernel = shaped_kernel(make, partial(check_sigma, sigma, needs_momentum=z_range is not None))
    return kernel.with_traits(
        Traits(
            applies_metric=True,
            length="time",
            acceptance=0.95,
            tunes_on_energy=True,
            integrator=coefficients(integrator),
        )
    )


def _step(
    sigma: Sigma | None, layout: Layout, integrator: Integrator, system: System, phase: _Phase
) -> _Phase:
    """Half a step of z, an ordinary step of duration ε/z, and half a step of z."""
    *opening, last_drift, last_kick = map(float, integrator)
    z = phase.z + 0.5 * system.step_size * phase.rate
    time = jnp.where(z > 0, system.step_size / z, jnp.nan)
    # The last drift is taken by hand, so that G can reuse the work of its gradient.
    point = integrate(opening, canonical, system, phase.point, time)
    position = point.position + last_drift * time * system.metric.apply(point.momentum)
    point, change = _move(system, point, position, linearised=sigma is None)
    point = canonical.kick(point, last_kick * time)
    log_sigma, rate = _log_sigma_and_rate(sigma, layout, system, point, change)
    return _Phase(point, z + 0.5 * system.step_size * rate, log_sigma, rate)


def _z_energy(phase: _Phase) -> Array:
    """The part of z's energy that depends only on z·σ, which the exact flow conserves.

    The whole energy, which is minus the log of z's density, is this minus log σ.
    """
    offset = jnp.log(phase.z) + phase.log_sigma
    return 0.5 * (offset / _SPREAD) ** 2 + offset


def _move(
    system: System, point: Point, position: Array, linearised: bool
) -> tuple[Point, Callable[[Array], Array]]:
    """Go to `position`. Also return the force's rate of change, as a function of the velocity.

    Unless `linearised`, that rate is not needed, and is given as zero.
    """
    if not linearised:
        return system.move(point, position), jnp.zeros_like
    point, derivative = jax.linearize(partial(system.move, point), position)
    return point, lambda velocity: derivative(velocity).force


def _log_sigma_and_rate(
    sigma: Sigma | None,
    layout: Layout,
    system: System,
    point: Point,
    force_change: Callable[[Array], Array],
) -> tuple[Array, Array]:
    """log σ at the point, and G = −d(log σ)/dt along Hamilton's equations there."""

    def log_sigma(q: Array, p: Array, force: Array) -> Array:
        if sigma is None:
            mean_square = dot(force, force) / force.size
            return -0.5 * jnp.log(jnp.hypot(1, mean_square) / 2**0.5)
        return jnp.log(jnp.asarray(sigma(layout.unflatten(q), layout.unflatten(p)), q.dtype))

    velocity = system.metric.apply(point.momentum)
    here = (point.position, point.momentum, point.force)
    rates = (velocity, point.force, force_change(velocity))
    value, change = jax.jvp(log_sigma, here, rates)
    return value, -change


def _check_options(sigma: Sigma | None, z_range: tuple[float, float] | None) -> None:
    if sigma is not None and not callable(sigma):
        raise TypeError(f"sigma must be a function sigma(q, p) or None, not {sigma!r}.")
    if z_range is None:
        return
    if not isinstance(z_range, tuple | list) or len(z_range) != 2:
        raise TypeError(f"z_range must be a pair (low, high) or None, not {z_range!r}.")
    if not 0 < z_range[0] < z_range[1] < np.inf:
        raise ValueError(f"z_range needs 0 < low < high, such as (0.7, 6), not {z_range!r}.")
    if sigma is None:
        raise ValueError(_NEEDS_MOMENTUM)


def check_sigma(sigma: Sigma | None, position: PyTree, needs_momentum: bool = False) -> None:
    """Try `sigma` at a start with a few momenta. Values that are traced pass unchecked."""
    if sigma is None:
        return
    layout = Layout.of(position)
    position = jax.tree.map(jnp.asarray, position)
    momenta = np.random.default_rng(0).normal(size=(4, flatten(position).size))
    momenta = layout.unflatten(np.concatenate([momenta, -momenta]))
    values = jax.vmap(lambda p: jnp.asarray(sigma(position, p)))(momenta)
    if values.ndim != 1:
        raise ValueError(f"sigma must return a scalar, but returned shape {values.shape[1:]}.")
    if isinstance(values, jax.core.Tracer):
        return
    both = np.asarray(values).reshape(2, -1)
    forward, backward = both
    if not np.all((both > 0) & np.isfinite(both)):
        raise ValueError(f"sigma must be positive and finite, but is {both.min()} at the start.")
    if not np.allclose(forward, backward, rtol=1e-4, atol=0):
        raise ValueError(
            "sigma must be even in p, or the draws are wrong, but sigma(q, -p) differs from "
            "sigma(q, p) at the start. Use p only through even terms, such as p**2."
        )
    if needs_momentum and np.all(forward == forward[0]):
        raise ValueError(_NEEDS_MOMENTUM)

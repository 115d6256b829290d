"""Cooled trajectories and their weights.

The method is from Part III of Neal's talk "New Monte Carlo Methods Based on Hamiltonian Dynamics".
Each function runs one trajectory: `vmap` it over keys.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hmckit.base import LogDensity, Metric, Numeric, PyTree
from hmckit.dynamics import metrics
from hmckit.dynamics.flows import canonical, dot
from hmckit.dynamics.integrators import integrate, leapfrog
from hmckit.dynamics.noise import as_key, normals_and_uniforms, uniforms
from hmckit.dynamics.system import Point, System, differentiate
from hmckit.trees import Layout, as_floats, flatten, select
from hmckit.validate import require_count

_UNSTABLE = 10  # a step has blown up if it changes the energy by this many times √d·T₀


class Model(NamedTuple):
    """A model for `all_lengths` and `random_length`.

    The mean weight of their draws estimates the integral of exp(loglikelihood + log_prior).

    Attributes:
        loglikelihood: The factor that exerts a force, and so is flattened by heat.
        log_prior: The factor that slice steps keep at every temperature. It may be flat.
        sample_start: `key -> position`, a draw from a broad distribution.
        log_start: The normalised log density of those draws. None means that they come from
            the prior, whose constant then does not matter.

    Examples:
        >>> import jax
        >>> from hmckit.importance import Model
        >>> from jax.scipy.stats import norm
        >>> model = Model(lambda x: norm.logpdf(1.0, x, 0.5), norm.logpdf, jax.random.normal)
        >>> model.log_start is None  # trajectories start from the prior
        True
    """

    loglikelihood: LogDensity
    log_prior: LogDensity
    sample_start: Callable[[Array], PyTree]
    log_start: LogDensity | None = None


class Settings(NamedTuple):
    """How a trajectory cools. The values change the variance of the weights, never their mean.

    Attributes:
        temperature: T₀, the variance of the starting momentum.
        step_size: The leapfrog step ε.
        cooling: α, which multiplies the momentum after each step.
        min_steps: The shortest length.
        max_steps: The longest length.
        rotation: The largest angle by which a step mixes pairs of momenta, in radians.
        metric: One of `hmckit.metrics`, or None for the identity.

    Examples:
        >>> from hmckit.importance import Settings
        >>> settings = Settings(10.0, step_size=0.1, cooling=0.97, min_steps=0, max_steps=150)
        >>> round(settings.temperature * settings.cooling ** (2 * 38))  # after 38 steps
        1
    """

    temperature: Numeric
    step_size: Numeric
    cooling: Numeric
    min_steps: Numeric
    max_steps: Numeric
    rotation: Numeric = 0.0
    metric: Metric | None = None


class Draw(NamedTuple):
    """What one trajectory of Hamiltonian importance sampling gives.

    Attributes:
        position: A draw, which follows the posterior once it is weighted.
        log_weight: The log of its weight. The mean weight of many draws is the evidence.
        num_steps: The length of the trajectory that reached it.
        num_gradients: The gradients that the trajectory cost.

    Examples:
        >>> import numpy as np
        >>> from hmckit.importance import Draw
        >>> draws = Draw(np.array([1.0, 4.0]), np.log([0.2, 0.1]), num_steps=50, num_gradients=51)
        >>> print(np.average(draws.position, weights=np.exp(draws.log_weight)).round(3))
        2.0
    """

    position: PyTree
    log_weight: Numeric
    num_steps: Numeric
    num_gradients: Numeric


def random_length(key: Array, model: Model, settings: Settings) -> Draw:
    """Cool for a random number of steps, and weigh the end against every length's start.

    With `min_steps == max_steps` this is the basic method. Otherwise `all_lengths` has less
    variance for little more work.

    Args:
        key: A JAX key.
        model: The target and the starting distribution.
        settings: How to cool.

    Returns:
        A `Draw`.

    Raises:
        ValueError: If a value in `settings` is out of range.

    Examples:
        >>> import jax
        >>> from hmckit.importance import Model, Settings, random_length
        >>> from jax.scipy.stats import norm
        >>> key = jax.random.key(0)
        >>> model = Model(lambda x: norm.logpdf(1.0, x, 0.5), norm.logpdf, jax.random.normal)
        >>> settings = Settings(10.0, step_size=0.1, cooling=0.97, min_steps=50, max_steps=50)
        >>> draw = jax.jit(lambda k: random_length(k, model, settings))(key)
        >>> int(draw.num_steps), int(draw.num_gradients)
        (50, 51)
    """
    path = _Path(key, model, settings)
    shortest = settings.min_steps
    longest = settings.max_steps
    length = shortest + (path.spare * (longest - shortest + 1)).astype(jnp.int32)

    def backward(k: Array, walk: _Walk) -> _Walk:
        phase = path.backward(walk.phase, -k)
        return _Walk(phase, jnp.logaddexp(walk.log_total, path.log_start(phase, -k)))

    def forward(k: Array, walk: _Walk) -> _Walk:
        phase = path.forward(walk.phase, k)
        could_start_here = length - k >= shortest
        term = jnp.where(could_start_here, path.log_start(phase, k), -jnp.inf)
        return _Walk(phase, jnp.logaddexp(walk.log_total, term))

    walk = _Walk(path.first, path.log_start(path.first, 0))
    walk = lax.fori_loop(1, longest - length + 1, backward, walk)
    end = lax.fori_loop(1, length + 1, forward, walk._replace(phase=path.first))
    log_count = jnp.log(jnp.asarray(longest - shortest + 1, path.dtype))
    log_weight = path.log_target(end.phase, length) - end.log_total + log_count
    position = path.unflatten(end.phase.point.position)
    return Draw(position, log_weight, length, num_gradients=jnp.asarray(longest + 1))


def all_lengths(key: Array, model: Model, settings: Settings, capacity: int | None = None) -> Draw:
    """Weigh the state at every length, and return one of them with their mean weight.

    The state is picked in proportion to its weight. Memory is one number for each length.

    Args:
        key: A JAX key.
        model: The target and the starting distribution.
        settings: How to cool. All its values may be traced.
        capacity: The most lengths to use, needed only if `min_steps` or `max_steps` is traced.
            Beyond it the shortest are dropped, which leaves the mean weight exact.

    Returns:
        A `Draw`.

    Raises:
        TypeError: If `min_steps` or `max_steps` is traced and there is no `capacity`.
        ValueError: If a value in `settings` is out of range.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> from hmckit.importance import Model, Settings, all_lengths
        >>> from jax.scipy.stats import norm
        >>> key = jax.random.key(0)
        >>> model = Model(lambda x: norm.logpdf(1.0, x, 0.5), norm.logpdf, jax.random.normal)
        >>> settings = Settings(10.0, step_size=0.1, cooling=0.97, min_steps=0, max_steps=150)
        >>> draws = jax.vmap(lambda k: all_lengths(k, model, settings))(jax.random.split(key, 2000))
        >>> round(float(jnp.exp(draws.log_weight).mean()), 1)  # the evidence is 0.239
        0.2
    """
    path = _Path(key, model, settings)
    longest = settings.max_steps
    spread = settings.max_steps - settings.min_steps
    if capacity is None and isinstance(spread, jax.core.Tracer):
        raise TypeError("min_steps or max_steps is traced. Give capacity, the most lengths to use.")
    capacity = require_count("capacity", int(spread) + 1 if capacity is None else capacity)
    spread = jnp.minimum(spread, capacity - 1)
    shortest = longest - spread

    # Length `shortest + m` could have started anywhere from step m − spread to step m.
    # starts[m] sums the density over those steps: first the negative ones, then the rest.
    def backward(k: Array, walk: _Walk) -> _Walk:
        phase = path.backward(walk.phase, -k)
        log_total = jnp.logaddexp(walk.log_total, path.log_start(phase, -k))
        return _Walk(phase, log_total, walk.starts.at[spread - k].set(log_total))

    def visit(k: Numeric, uniform: Array, walk: _Walk) -> _Walk:
        """Weigh the state at step k, and pick it with its share of all the weight so far."""
        log_total = jnp.logaddexp(walk.log_total, path.log_start(walk.phase, k))
        m = jnp.minimum(k, capacity)  # the last slot takes what no length needs
        starts = walk.starts.at[m].set(jnp.logaddexp(walk.starts[m], log_total))
        log_weight = path.log_target(walk.phase, k) - starts[jnp.maximum(k - shortest, 0)]
        log_weight = jnp.where(k >= shortest, log_weight, -jnp.inf)
        log_sum = jnp.logaddexp(walk.draw.log_weight, log_weight)
        picked = jnp.log(uniform) < log_weight - log_sum
        here = walk.draw._replace(position=walk.phase.point.position, num_steps=jnp.int32(k))
        draw = select(picked, here, walk.draw)._replace(log_weight=log_sum)
        return _Walk(walk.phase, log_total, starts, draw)

    def forward(k: Array, walk: _Walk) -> _Walk:
        return visit(k, path.noise(k).pick, walk._replace(phase=path.forward(walk.phase, k)))

    log_zero = jnp.full((), -jnp.inf, path.dtype)
    first = _Walk(path.first, log_zero, starts=jnp.full(capacity + 1, log_zero))
    starts = lax.fori_loop(1, spread + 1, backward, first).starts
    no_draw = Draw(path.first.point.position, log_zero, jnp.int32(0), longest + spread + 1)
    walk = visit(0, path.spare, first._replace(starts=starts, draw=no_draw))
    draw = lax.fori_loop(1, longest + 1, forward, walk).draw
    return draw._replace(position=path.unflatten(draw.position))


def rotate(momentum: Array, angle: Array, mirror: Array) -> Array:
    """Turn every pair of coordinates (i, mirror − i), modulo d, by one angle."""
    own = jnp.arange(momentum.size)
    partner = (mirror - own) % momentum.size
    sine = jnp.where(own < partner, jnp.sin(angle), -jnp.sin(angle))
    return jnp.where(own == partner, momentum, jnp.cos(angle) * momentum + sine * momentum[partner])


class _Phase(NamedTuple):
    """A point of a trajectory, whose log density is the likelihood's, and the log prior there."""

    point: Point
    log_prior: Array


class _Walk(NamedTuple):
    """What a loop along a trajectory carries.

    Attributes:
        phase: Where it is.
        log_total: The log of the sum of the start's density over the steps that it has passed.
        starts: In `all_lengths`, that sum for each length.
        draw: In `all_lengths`, the state picked so far, with the sum of all weights so far.
    """

    phase: _Phase
    log_total: Array
    starts: Any = None
    draw: Any = None


class _Uniforms(NamedTuple):
    """The random numbers of one step, which are the same in both directions."""

    level: Array  # of the slice under the prior
    angle: Array  # of the rotation
    mirror: Array  # which pairs of momenta it turns
    pick: Array  # whether `all_lengths` picks this step's state


class _Path:
    """One trajectory's random start, its steps in both directions, and densities along it."""

    def __init__(self, key: Array, model: Model, settings: Settings) -> None:
        _check(settings)
        self.key = as_key(key)  # its streams never meet those of jax.random
        start = as_floats(model.sample_start(self.key), "the draw of sample_start")
        position = jnp.asarray(flatten(start))
        self.model = model
        self.unflatten = Layout.of(start).unflatten
        self.dtype = position.dtype
        self.temperature = jnp.asarray(settings.temperature, self.dtype)
        self.cooling = jnp.asarray(settings.cooling, self.dtype)
        self.rotation = jnp.asarray(settings.rotation, self.dtype)
        step_size = jnp.asarray(settings.step_size, self.dtype)
        value_and_gradient = differentiate(lambda x: self.evaluate(model.loglikelihood, x))

        def density(position: Array) -> tuple[Array, Array]:
            value, gradient = value_and_gradient(position)
            # The weights are right under any force, so one that is not finite may be left out.
            return value, jnp.where(jnp.isfinite(gradient), gradient, 0)

        metric = metrics.checked(settings.metric, position)
        self.system = System(density, metric, step_size, step_size)
        noise, spare = normals_and_uniforms(self.key, position.size, 1, self.dtype)
        self.spare = spare[0]  # one uniform number, for the caller's own use
        zero = jnp.zeros_like(step_size)
        # Only the position and momentum matter here: `move` fills in the rest.
        point = Point(position, jnp.sqrt(self.temperature) * noise, zero, position, position, zero)
        log_prior = self.evaluate(model.log_prior, position)
        self.first = _Phase(self.system.move(point, position), log_prior)

    def evaluate(self, function: LogDensity, position: Array) -> Array:
        return jnp.asarray(function(self.unflatten(position))).astype(self.dtype)

    def noise(self, k: Numeric) -> _Uniforms:
        stream = jnp.asarray(k, jnp.int32).astype(jnp.uint32)  # a negative step wraps around
        return _Uniforms(*uniforms(self.key, len(_Uniforms._fields), self.dtype, stream))

    def forward(self, phase: _Phase, k: Array) -> _Phase:
        """Arrive at step k from the one before."""
        noise = self.noise(k)
        return self._cool(self._slice_step(phase, noise.level, 1), noise, 1)

    def backward(self, phase: _Phase, k: Array) -> _Phase:
        """Arrive at step k from the one after."""
        noise = self.noise(k)
        return self._slice_step(self._cool(phase, noise, -1), noise.level, -1)

    def _slice_step(self, phase: _Phase, level: Array, sign: int) -> _Phase:
        """A leapfrog step, or a reversal if it would leave the prior's slice."""
        point = phase.point
        moved = integrate(leapfrog, canonical, self.system, point, sign * self.system.step_size)
        log_prior = self.evaluate(self.model.log_prior, moved.position)
        inside = (jnp.log(level) < log_prior - phase.log_prior) & (phase.log_prior > -jnp.inf)
        # A step that blows up reverses too. The test reads the same from either end.
        limit = _UNSTABLE * math.sqrt(point.position.size) * self.temperature
        stable = abs(canonical.energy_error(point, moved)) < limit
        reversal = phase._replace(point=point._replace(momentum=-point.momentum))
        return select(inside & stable, _Phase(moved, log_prior), reversal)

    def _cool(self, phase: _Phase, noise: _Uniforms, sign: int) -> _Phase:
        """Rotate the momentum and shrink it, or with a sign of −1 undo both."""
        momentum = phase.point.momentum
        angle = sign * self.rotation * (2 * noise.angle - 1)
        mirror = (noise.mirror * momentum.size).astype(jnp.int32)
        momentum = rotate(momentum, angle, mirror) * self.cooling**sign
        return phase._replace(point=phase.point._replace(momentum=momentum))

    def log_start(self, phase: _Phase, k: Numeric) -> Array:
        """The chance of starting at step k, as a density relative to the prior."""
        value = self._log_momentum(phase, k, self.temperature)
        if self.model.log_start is not None:
            log_prior = jnp.where(phase.log_prior > -jnp.inf, phase.log_prior, 0)
            value += self.evaluate(self.model.log_start, phase.point.position) - log_prior
        return jnp.where(jnp.isnan(value), -jnp.inf, value)

    def log_target(self, phase: _Phase, k: Numeric) -> Array:
        """The target's density at step k, relative to the prior."""
        value = phase.point.logdensity + self._log_momentum(phase, k, jnp.ones((), self.dtype))
        return jnp.where(jnp.isnan(value) | ~(phase.log_prior > -jnp.inf), -jnp.inf, value)

    def _log_momentum(self, phase: _Phase, k: Numeric, temperature: Array) -> Array:
        """N(p; 0, T) without its 2π, which cancels, times the Jacobian α^(kd) from step 0."""
        p = phase.point.momentum
        log_volume = jnp.asarray(k, self.dtype) * jnp.log(self.cooling) - 0.5 * jnp.log(temperature)
        return p.size * log_volume - 0.5 * dot(p, p) / temperature


def _check(settings: Settings) -> None:
    """Check the values that are known; under `jit` some are not."""
    for name, rule, holds in (
        ("temperature", "positive", settings.temperature > 0),
        ("step_size", "positive", settings.step_size > 0),
        ("cooling", "in (0, 1]", (settings.cooling > 0) & (settings.cooling <= 1)),
        ("min_steps", "at least 0", settings.min_steps >= 0),
        ("max_steps", "at least min_steps", settings.max_steps >= settings.min_steps),
    ):
        if not isinstance(holds, jax.core.Tracer) and not holds:
            raise ValueError(f"settings.{name} must be {rule}, not {getattr(settings, name)}.")

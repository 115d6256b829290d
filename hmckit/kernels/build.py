"""Make a `Kernel` from mathematics on flat vectors.

Pytrees, dtypes, the metric with its change of variables, hidden coordinates and the draw counter
are handled here, so that a kernel's own file holds its algorithm and nothing else.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hmckit.base import Info, Kernel, LogDensity, Loop, Metric, Params, PyTree, State
from hmckit.dynamics import maps, metrics
from hmckit.dynamics.flows import dot, normalise
from hmckit.dynamics.noise import as_key, normals_and_uniforms
from hmckit.dynamics.system import Point, System, differentiate
from hmckit.kernels.looping import walk_to_end
from hmckit.trees import Layout, as_floats, flatten, select, varying_like


class Departure(NamedTuple):
    """What a transition starts from."""

    point: Point
    number: Array
    extra: PyTree


class Outcome(NamedTuple):
    """What a transition ends with."""

    point: Point
    info: Any  # an `Info`, or a named tuple that begins with its fields
    extra: PyTree = None


def build_kernel(
    logdensity: LogDensity,
    begin: Callable[[Array, System, Departure], Any],
    advance: Callable[[System, Any], Any] | None = None,
    finish: Callable[[System, Point, Any], Outcome] | None = None,
    *,
    uneven: bool = False,
    scratch: tuple[str, ...] = (),
    min_dimension: int = 1,
    persistent: bool = False,
    init_extra: Callable[[Array, State], PyTree] | None = None,
) -> Kernel:
    """Assemble a kernel whose step is: begin, advance while the walk is running, finish.

    Args:
        logdensity: The user's function of a pytree.
        begin: `(key, system, draw) -> walk`; for a kernel with no loop, `-> outcome`.
        advance: `(system, walk) -> walk`. A walk has a boolean field `running`.
        finish: `(system, start, walk) -> outcome`, where `start` is the draw's point.
        uneven: Whether chains with equal `Params` take different numbers of steps.
        scratch: Fields of the walk that `finish` does not read.
        min_dimension: Smaller positions are padded with standard normal coordinates.
        persistent: Whether `init` draws a unit momentum for the kernel to keep.
        init_extra: `(key, state) -> state.extra`, where the kernel needs one. It is also
            the place to check a start.
    """
    value_and_gradient = differentiate(logdensity)

    def init(key: Array, position: PyTree) -> State:
        position = as_floats(position)
        value, gradient = value_and_gradient(position)
        flat = jnp.asarray(flatten(position))
        size = max(flat.size, min_dimension)
        momentum = jnp.zeros(size, flat.dtype)
        padding = None
        if persistent or size > flat.size:
            noise, _ = normals_and_uniforms(as_key(key), 2 * size - flat.size, 0, flat.dtype)
            momentum = normalise(noise[:size]) if persistent else momentum
            padding = noise[size:] if size > flat.size else None
        position = Layout.of(position).unflatten(flat)
        state = State(position, value.astype(flat.dtype), gradient, momentum, jnp.int32(0), padding)
        state = state._replace(extra=init_extra(as_key(key), state)) if init_extra else state
        return varying_like(state, state, key)

    def unpack(state: State, params: Params) -> tuple[System, Departure]:
        layout = Layout.of(state.position)
        position = jnp.asarray(flatten(state.position))

        def density(vector: Array) -> tuple[Array, Array]:
            value, gradient = value_and_gradient(layout.unflatten(vector))
            return value.astype(vector.dtype), flatten(gradient)

        step_size = jnp.asarray(params.step_size, position.dtype)
        length = jnp.asarray(params.length, position.dtype)
        layers, linear = metrics.split(metrics.checked(params.metric, position))
        system = System(density, linear, step_size, length)
        value = state.logdensity
        gradient = flatten(state.gradient)
        if layers:
            system = system._replace(density=maps.straightened_density(layers, density))
            position, value, gradient = maps.straighten(layers, position, value, gradient)
        if state.padding is not None:
            system = _padded_system(system)
            value, gradient = _padded_density(value, gradient, state.padding)
            position = jnp.concatenate([position, state.padding])
        force = system.metric.apply_transpose(gradient)
        point = Point(position, state.momentum, value, gradient, force, jnp.zeros_like(value))
        return system, Departure(point, state.num_draws, state.extra)

    def pack(state: State, params: Params, start: Point, outcome: Outcome) -> tuple[State, Info]:
        point = outcome.point
        layout = Layout.of(state.position)
        position = point.position
        value = point.logdensity
        gradient = point.gradient
        padding = None
        if state.padding is not None:
            position, padding = jnp.split(position, [position.size - state.padding.size])
            value = value + 0.5 * dot(padding, padding)
            gradient = gradient[: position.size]
        if layers := metrics.split(metrics.checked(params.metric, position)).map:
            # After a rejection the chain stays exactly where it was, free of the map's rounding.
            position, value, gradient = select(
                jnp.all(point.position == start.position),
                (flatten(state.position), state.logdensity, flatten(state.gradient)),
                maps.restore(layers, position, value, gradient),
            )
        position = layout.unflatten(position)
        gradient = layout.unflatten(gradient)
        number = state.num_draws + 1
        state = State(position, value, gradient, point.momentum, number, padding, outcome.extra)
        return state, outcome.info

    def step(key: Array, state: State, params: Params) -> tuple[State, Info]:
        system, draw = unpack(state, params)
        walk = begin(as_key(key), system, draw)
        if advance is None or finish is None:
            return pack(state, params, draw.point, walk)
        walk = varying_like(walk, walk, state, params)
        walk = walk_to_end(partial(_advance, advance, system), walk, scratch)
        return pack(state, params, draw.point, finish(system, draw.point, walk))

    if not uneven or advance is None or finish is None:
        return Kernel(init, step)

    def conclude(walk: Any, state: State, params: Params) -> tuple[State, Info]:
        system, draw = unpack(state, params)
        return pack(state, params, draw.point, finish(system, draw.point, walk))

    loop = Loop(
        begin=lambda key, state, params: begin(key, *unpack(state, params)),
        advance=lambda walk, state, params: _advance(advance, unpack(state, params)[0], walk),
        finish=conclude,
    )
    return Kernel(init, step, loop)


def _advance(advance: Callable[[System, Any], Any], system: System, walk: Any) -> Any:
    """Under a diagonal metric, compute each force anew. Then XLA drops it from the loop's carry."""

    def renew(x: Any) -> Any:
        has_force = isinstance(x, Point) and x.force is not None
        return x._replace(force=system.metric.apply_transpose(x.gradient)) if has_force else x

    if isinstance(system.metric, metrics.Identity | metrics.Diagonal):
        walk = jax.tree.map(renew, walk, is_leaf=lambda x: isinstance(x, Point))
    return advance(system, walk)


class _PaddedMetric(NamedTuple):
    """The user's metric on the user's coordinates, and the identity on the hidden ones."""

    inner: Metric

    @property
    def dimension(self) -> int:
        return self.inner.dimension

    def apply(self, momentum: Array) -> Array:
        own, hidden = jnp.split(momentum, [self.dimension])
        return jnp.concatenate([self.inner.apply(own), hidden])

    def apply_transpose(self, gradient: Array) -> Array:
        own, hidden = jnp.split(gradient, [self.dimension])
        return jnp.concatenate([self.inner.apply_transpose(own), hidden])


def _padded_density(value: Array, gradient: Array, padding: Array) -> tuple[Array, Array]:
    return value - 0.5 * dot(padding, padding), jnp.concatenate([gradient, -padding])


def _padded_system(system: System) -> System:
    def density(vector: Array) -> tuple[Array, Array]:
        own, hidden = jnp.split(vector, [system.metric.dimension])
        return _padded_density(*system.density(own), hidden)

    return system._replace(density=density, metric=_PaddedMetric(system.metric))

"""Give the metric and the map to a kernel that knows of neither.

The kernel is built on the *whitened* density, of a flat vector z with x = map(S·z). Its own state
lies in `State.extra`. The state outside stays in the user's coordinates.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hmckit.base import Kernel, LogDensity, PyTree, State, traits_of
from hmckit.control import conform
from hmckit.dynamics import maps, metrics
from hmckit.dynamics.noise import as_key
from hmckit.dynamics.system import differentiate, in_full_precision
from hmckit.kernels.caches import checksum, renewed, where_stale
from hmckit.kernels.complete import state_and_info
from hmckit.parts import metric_of, with_metric, with_more_gradients
from hmckit.trees import Layout, as_floats, flatten, select, varying_like

KernelFactory = Callable[[LogDensity], Any]


class _Whitened(NamedTuple):
    """S·z is formed as anchor + S·(z − whitened_anchor), since S·z itself would round badly."""

    state: Any
    anchor: Array
    whitened_anchor: Array
    checksum: Array  # of the metric and the outer state that all this belongs to

    @property
    def renews_itself(self) -> bool:
        return True


def whitened(factory: KernelFactory) -> KernelFactory:
    """Wrap a factory of kernels for a flat vector and the identity metric.

    The inner kernel's caches are renewed, for one gradient, whenever the metric has changed or
    something else has moved the chain.
    """

    def build(logdensity: LogDensity) -> Kernel:
        value_and_gradient = differentiate(logdensity)

        @in_full_precision
        def init(key: Array, position: PyTree) -> State:
            position = as_floats(position)
            layout = Layout.of(position)
            flat = jnp.asarray(flatten(position))
            value, gradient = value_and_gradient(position)
            inner = factory(lambda x: logdensity(layout.unflatten(x)))
            # The first step renews this under its metric, and keeps only its memory.
            own = _Whitened(
                jax.tree.map(jnp.asarray, inner.init(as_key(key), flat)), flat, flat, jnp.uint32(0)
            )
            position = layout.unflatten(flat)
            zeros = jnp.zeros_like(flat)
            state = State(position, value.astype(flat.dtype), gradient, zeros, jnp.int32(0))
            return varying_like(state._replace(extra=own), state, key)

        @in_full_precision
        def step(key: Array, state: State, params: Any) -> tuple[State, Any]:
            key = as_key(key)
            layout = Layout.of(state.position)
            x = flatten(state.position)
            metric = metrics.checked(metric_of(params), x)
            layers, linear = metrics.split(metric)
            called = []

            def straight(own: _Whitened, z: Array) -> Array:
                return own.anchor + linear.apply(z - own.whitened_anchor)

            def density_for(own: _Whitened) -> LogDensity:
                def density(z: Array) -> Array:
                    position, log_determinant, _ = maps.to_user(layers, straight(own, z))
                    called.append(own)
                    return logdensity(layout.unflatten(position)) + log_determinant

                density.is_whitened = True  # type: ignore[attr-defined]
                return density

            def afresh(old: _Whitened) -> _Whitened:
                anchor = maps.to_straight(layers, x)[0]
                own = old._replace(anchor=anchor, whitened_anchor=_solve(linear, anchor))
                init = factory(density_for(own)).init
                z = own.whitened_anchor
                return own._replace(state=renewed(init, key, z, old.state))

            stale = state.extra.checksum != checksum(state, metric)
            own = where_stale(stale, afresh, state.extra)
            density = density_for(own)
            before = own.state
            if isinstance(before, State):
                before = before._replace(num_draws=state.num_draws)
            called.clear()
            after, info = state_and_info(
                factory(density).step(key, before, with_metric(params, None))
            )
            if not called:
                raise ValueError(
                    "The kernel's step never calls the log density that its factory was given, "
                    "which has the metric inside. Build the kernel on the factory's argument, as "
                    "in recipe(lambda logdensity: my_kernel(logdensity))."
                )

            value = getattr(after, "logdensity", None)
            force = getattr(after, "gradient", None)
            spent = stale.astype(np.int32) + (value is None or force is None)
            if value is None or force is None:  # the metric is learned from gradients
                value, force = differentiate(density)(after.position)
            gradient = _solve(linear, force, transposed=True)
            moved = maps.restore(layers, straight(own, after.position), value, gradient)
            # After a rejection the chain stays exactly where it was, free of rounding.
            stayed = x, state.logdensity, flatten(state.gradient)
            x, value, gradient = select(
                jnp.all(after.position == before.position), stayed, conform(moved, stayed)
            )
            momentum = getattr(after, "momentum", None)
            state = state._replace(
                position=layout.unflatten(x),
                logdensity=value,
                gradient=layout.unflatten(gradient),
                momentum=state.momentum if momentum is None else momentum[: x.size],
                num_draws=state.num_draws + 1,
            )
            own = own._replace(state=conform(after, own.state), checksum=checksum(state, metric))
            return state._replace(extra=own), with_more_gradients(info, spent)

        return Kernel(init, step).with_traits(traits_of(factory(logdensity)))

    return build


def _solve(metric: Any, vector: Array, transposed: bool = False) -> Array:
    """S⁻¹ or S⁻ᵀ times a vector."""
    if isinstance(metric, metrics.Identity | metrics.Diagonal):
        return vector / metric.apply(jnp.ones_like(vector))
    if isinstance(metric, metrics.LowRank):
        shrink = metrics.LowRank(jnp.ones_like(vector), metric.directions, 1 / metric.stretch).apply
        return shrink(vector) / metric.scale if transposed else shrink(vector / metric.scale)
    apply = metric.apply_transpose if transposed else metric.apply
    return jnp.linalg.solve(jax.jacfwd(apply)(vector), vector)

"""Give the metric and the reparameterisation to a kernel that knows of neither.

The kernel is built on the *whitened* density. That is the density of a flat vector z, where the
user's position is x = T(S·z) for the metric S and the reparameterisation T. The vector S·z is
called *straight*, since T straightens funnels. The inner kernel's own state lies in `State.extra`,
and the state outside it stays in the user's coordinates.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hmckit.base import Kernel, LogDensity, PyTree, State, WhitenedDensity, traits_of
from hmckit.control import conform
from hmckit.dynamics import maps, metrics
from hmckit.dynamics.noise import as_key
from hmckit.dynamics.system import differentiate, in_full_precision
from hmckit.kernels.caches import checksum, renewed, where_stale
from hmckit.kernels.complete import state_and_info
from hmckit.kernels.density_use import require_parts_on_argument
from hmckit.kernels.jitter import jitter_start_for, jitter_start_of, with_jitter_start
from hmckit.parts import metric_of, with_metric, with_more_gradients
from hmckit.trees import Layout, as_floats, flatten, select, varying_like

KernelFactory = Callable[[LogDensity], Any]


class _Whitened(NamedTuple):
    """The inner kernel's state, and the point from which its coordinates are measured.

    Far from the origin, S·z would round badly. So it is formed as anchor + S·(z − whitened_anchor).

    Attributes:
        state: The inner kernel's.
        anchor: The straight position at which that state was last renewed.
        whitened_anchor: S⁻¹ times the anchor.
        checksum: Of the metric and the outer state that the other fields belong to.
    """

    state: Any
    anchor: Array
    whitened_anchor: Array
    checksum: Array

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
            require_parts_on_argument(factory, flat)
            # No metric is known yet. The blank checksum makes the first step renew the caches.
            kernel = factory(lambda x: logdensity(layout.unflatten(x)))
            inner = jax.tree.map(jnp.asarray, kernel.init(as_key(key), flat))
            state = State(
                position=layout.unflatten(flat),
                logdensity=value.astype(flat.dtype),
                gradient=gradient,
                momentum=jnp.zeros_like(flat),
                num_draws=jnp.int32(0),
                extra=_Whitened(with_jitter_start(inner, None), flat, flat, jnp.uint32(0)),
            )
            state = with_jitter_start(state, jitter_start_of(inner))
            return varying_like(state, state, key)

        @in_full_precision
        def step(key: Array, state: State, params: Any) -> tuple[State, Any]:
            key = as_key(key)
            metric = metrics.checked(metric_of(params), flatten(state.position))
            layers, linear = metrics.split(metric)
            whitening = _Whitening(logdensity, Layout.of(state.position), layers, linear)

            stale = state.extra.checksum != checksum(state, metric)
            renew = partial(_renewed, factory, whitening, key, flatten(state.position))
            own = where_stale(stale, renew, state.extra)

            density = whitening.density(own)
            after, info = _inner_step(factory, density, key, state, own.state, params)

            num_gradients = stale.astype(np.int32)
            value = getattr(after, "logdensity", None)
            force = getattr(after, "gradient", None)
            if value is None or force is None:  # the metric is learned from gradients
                value, force = differentiate(density)(after.position)
                num_gradients += 1
            state = _moved(whitening, state, own, after.position, value, force)
            momentum = getattr(after, "momentum", None)
            if momentum is not None:  # without that of any hidden coordinates
                state = state._replace(momentum=momentum[: own.anchor.size])

            own = own._replace(state=conform(after, own.state), checksum=checksum(state, metric))
            state = state._replace(num_draws=state.num_draws + 1, extra=own)
            return state, with_more_gradients(info, num_gradients)

        return Kernel(init, step).with_traits(traits_of(factory(logdensity)))

    return build


class _Whitening(NamedTuple):
    """The user's density, and the change of coordinates that one step is taken under."""

    logdensity: LogDensity
    layout: Layout
    layers: Any  # of the reparameterisation T
    linear: Any  # the metric S

    def straight(self, own: _Whitened, z: Array) -> Array:
        return own.anchor + self.linear.apply(z - own.whitened_anchor)

    def density(self, own: _Whitened) -> LogDensity:
        def of_whitened(z: Array) -> Array:
            position, log_determinant, _ = maps.to_user(self.layers, self.straight(own, z))
            return self.logdensity(self.layout.unflatten(position)) + log_determinant

        return of_whitened


def _renewed(
    factory: KernelFactory, whitening: _Whitening, key: Array, position: Array, old: _Whitened
) -> _Whitened:
    """Move the anchor to the user's flat `position`, and renew the inner kernel's caches there."""
    anchor = maps.to_straight(whitening.layers, position)[0]
    own = old._replace(anchor=anchor, whitened_anchor=_solve(whitening.linear, anchor))
    kernel = factory(WhitenedDensity(whitening.density(own)))

    def init(key: Array, z: Array) -> Any:
        return with_jitter_start(kernel.init(key, z), None)

    return own._replace(state=renewed(init, key, own.whitened_anchor, old.state))


def _inner_step(
    factory: KernelFactory, density: LogDensity, key: Array, outer: State, inner: Any, params: Any
) -> tuple[Any, Any]:
    """Step the inner kernel, with the outer state's count of draws and jitter."""
    if isinstance(inner, State):
        # Only the form of the kernel's state is needed, so a cheap density will do.
        init = factory(jnp.sum).init
        start = jitter_start_for(init, inner.position, jitter_start_of(outer))
        inner = with_jitter_start(inner._replace(num_draws=outer.num_draws), start)
    was_called = False

    def watched(z: Array) -> Array:
        nonlocal was_called
        was_called = True
        return density(z)

    kernel = factory(WhitenedDensity(watched))
    after, info = state_and_info(kernel.step(key, inner, with_metric(params, None)))
    if not was_called:
        raise ValueError(
            "The kernel's step never calls the log density that its factory was given, "
            "which has the metric inside. Build the kernel on the factory's argument, as "
            "in recipe(lambda logdensity: my_kernel(logdensity))."
        )
    return with_jitter_start(after, None), info


def _moved(
    whitening: _Whitening, state: State, own: _Whitened, z: Array, value: Array, force: Array
) -> State:
    """The outer state at z, where the whitened density has this value and the gradient `force`."""
    gradient = _solve(whitening.linear, force, transposed=True)
    moved = maps.restore(whitening.layers, whitening.straight(own, z), value, gradient)
    # A round trip through the whitened coordinates rounds. A rejection must not move the chain.
    rejected = jnp.all(z == own.state.position)
    stayed = (flatten(state.position), state.logdensity, flatten(state.gradient))
    position, value, gradient = select(rejected, stayed, conform(moved, stayed))
    return state._replace(
        position=whitening.layout.unflatten(position),
        logdensity=value,
        gradient=whitening.layout.unflatten(gradient),
    )


def _solve(metric: Any, vector: Array, transposed: bool = False) -> Array:
    """S⁻¹ or S⁻ᵀ times a vector."""
    if isinstance(metric, metrics.Identity | metrics.Diagonal):
        return vector / metric.apply(jnp.ones_like(vector))
    if isinstance(metric, metrics.LowRank):
        # The directions are orthonormal, so the inverse of a stretch is a stretch by 1/stretch.
        shrink = metrics.LowRank(jnp.ones_like(vector), metric.directions, 1 / metric.stretch)
        if transposed:
            return shrink.apply(vector) / metric.scale
        return shrink.apply(vector / metric.scale)
    apply = metric.apply_transpose if transposed else metric.apply
    return jnp.linalg.solve(jax.jacfwd(apply)(vector), vector)

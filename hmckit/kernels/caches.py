"""Keep a user's kernel's caches true, when something else moves its chain or its density."""

from collections.abc import Callable
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hmckit.base import Kernel, PyTree, State, traits_of
from hmckit.control import conform
from hmckit.dynamics.lanes import any_lane
from hmckit.dynamics.noise import as_key, nth_key
from hmckit.parts import Signed, with_more_gradients
from hmckit.trees import select, varying_like

_FAR_STEP = np.uint32(2**31)  # no run takes a step of this number, so its key is free


def caches_of(init: Callable[[Array, PyTree], Any], key: Array, position: PyTree) -> Any:
    """A state with a boolean for each leaf: whether it is a cache.

    What `init` computes from the position or the density is a cache. All else is memory, such as a
    persistent momentum, and to reset that would change the law.
    """
    traced, shapes = jax.make_jaxpr(init, return_shape=True)(key, position)
    jaxpr = traced.jaxpr
    constants = zip(traced.jaxpr.constvars, traced.consts, strict=True)
    data = [variable for variable, x in constants if isinstance(x, jax.core.Tracer)]
    flags = _computed_from(jaxpr, [*data, *jaxpr.invars[1:]])
    return jax.tree.unflatten(jax.tree.structure(shapes), flags)


def _computed_from(jaxpr: Any, sources: list[Any]) -> list[bool]:
    """For each output, whether it depends on one of these variables."""
    computed = set(map(id, sources))
    for equation in jaxpr.eqns:
        reads = [id(x) in computed for x in equation.invars]
        flags = [any(reads)] * len(equation.outvars)
        if any(reads) and equation.primitive.name == "jit":
            inner = equation.params["jaxpr"].jaxpr
            flags = _computed_from(inner, list(compress(inner.invars, reads)))
        computed.update(map(id, compress(equation.outvars, flags)))
    return [id(x) in computed for x in jaxpr.outvars]


def renewed(init: Callable[[Array, PyTree], Any], key: Array, position: PyTree, old: Any) -> Any:
    """A state with the caches that `init` gives, and the old one's memory."""
    key = nth_key(key, _FAR_STEP)
    is_cache = caches_of(init, key, position)
    new = init(key, position)
    state = jax.tree.map(lambda cache, a, b: a if cache else b, is_cache, new, old)
    return conform(state._replace(momentum=old.momentum) if isinstance(old, State) else state, old)


def where_stale(stale: Array, renew: Callable[[PyTree], PyTree], old: PyTree) -> PyTree:
    """Under `vmap`, this costs nothing unless some lane is stale."""

    def in_stale_lanes(old: PyTree) -> PyTree:
        return varying_like(select(stale, conform(renew(old), old), old), old)

    return lax.cond(any_lane(stale), in_stale_lanes, lambda same: same, old)


def checksum(state: State, metric: Any = None) -> Array:
    """Exact, so that it never depends on how a program rounds. It is odd, and so never blank."""
    total = jnp.uint32(0)
    for leaf in jax.tree.leaves((metric, state.position, state.logdensity, state.gradient)):
        leaf = jnp.asarray(leaf)
        leaf = leaf if leaf.dtype.itemsize >= 4 else leaf.astype(np.float32)
        bits = lax.bitcast_convert_type(leaf, np.uint32).ravel()
        weights = 2 * lax.iota(np.uint32, bits.size) + 1
        total = 31 * total + ((bits ^ (bits >> 15)) * weights).sum(dtype=np.uint32)
    return 2 * total + 1


def signed(state: State) -> State:
    return state._replace(extra=Signed(state.extra, checksum(state)))


def kept_fresh(kernel: Kernel) -> Kernel:
    """Renew the state whenever it is not as the kernel's last step left it."""

    def step(key: Array, state: State, params: Any) -> tuple[State, Any]:
        extra, signature = state.extra
        stale = signature != checksum(state)
        key = as_key(key)
        state = where_stale(
            stale,
            lambda old: renewed(kernel.init, key, old.position, old),
            state._replace(extra=extra),
        )
        state, info = kernel.step(key, state, params)
        return signed(state), with_more_gradients(info, stale.astype(np.int32))

    def init(key: Array, position: PyTree) -> State:
        return signed(kernel.init(key, position))

    return Kernel(init, step).with_traits(traits_of(kernel))

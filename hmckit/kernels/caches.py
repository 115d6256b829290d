"""Keep a user's kernel's caches true, when something else moves its chain or its density.

Each leaf of a kernel's state is one of two things. A *cache* is computed by the kernel's `init`
from the position or the density, as the gradient is. It is *stale* once a Gibbs update, another
kernel or a new metric has changed those, and must then be computed again. Everything else is
*memory*, such as a persistent momentum. To reset memory would change the distribution of the draws.
"""

from collections.abc import Callable
from functools import partial
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from hmckit.base import Kernel, PyTree, State, traits_of
from hmckit.control import conform
from hmckit.dynamics.lanes import any_lane
from hmckit.dynamics.noise import as_key, nth_key
from hmckit.fences import fenced
from hmckit.parts import Signed, with_more_gradients
from hmckit.tracing import rules
from hmckit.trees import select, varying_like

# No run takes a step of this number, so its key can be given to `init` without being used twice.
_FAR_STEP = np.uint32(2**31)

_WITHOUT_READING = (
    "So a part of your kernel's state is renewed only if its init computes it from the position, "
    "or from floats that the density reads."
)


def caches_of(init: Callable[[Array, PyTree], Any], key: Array, position: PyTree) -> Any:
    """A state with a boolean for each leaf: whether it is a cache.

    Either mistake here would give wrong draws. So the fallback does not guess, but finds the
    caches in another way, and if that fails too, its error stops the run.
    """
    traced, shapes = jax.make_jaxpr(init, return_shape=True)(key, position)
    name = "read what a kernel's init computes"
    flags = fenced(name, partial(_caches_in_trace, traced), None, loss=_WITHOUT_READING)
    if flags is None:
        flags = _caches_by_vmap(init, key, position)
    return jax.tree.unflatten(jax.tree.structure(shapes), flags)


def _caches_in_trace(traced: Any) -> list[bool]:
    """For each output of `init`, whether it depends on the position or on the density's data."""
    jaxpr = rules.without_values(traced)
    # The data that can change in a run, such as the metric, reach `init` as tracers in a closure.
    constants = zip(jaxpr.constvars, traced.consts, strict=True)
    data = [variable for variable, value in constants if isinstance(value, jax.core.Tracer)]
    _key, *position = jaxpr.invars
    return _computed_from(jaxpr, data + position)


def _computed_from(jaxpr: Any, sources: list[Any]) -> list[bool]:
    """For each output of a jaxpr, whether it depends on one of the variables in `sources`."""
    dependent = set(map(id, sources))
    for equation in jaxpr.eqns:
        inputs_depend = [id(atom) in dependent for atom in equation.invars]
        if not any(inputs_depend):
            continue
        outputs_depend = [True] * len(equation.outvars)
        if rules.is_jit(equation.primitive):  # a jitted `init` can return memory too
            inner = rules.without_values(equation.params["jaxpr"])
            outputs_depend = _computed_from(inner, list(compress(inner.invars, inputs_depend)))
        dependent.update(map(id, compress(equation.outvars, outputs_depend)))
    return [id(atom) in dependent for atom in jaxpr.outvars]


def _caches_by_vmap(
    init: Callable[[Array, PyTree], Any], key: Array, position: PyTree
) -> list[bool]:
    """Vectorise `init` over the position and the data, and see which outputs get a batch axis.

    This uses only what JAX documents. But `closure_convert` exposes only the data that are
    floats, so it would miss a cache that depends on an integer and on nothing else.
    """
    flags: list[bool] = []

    @custom_vmap
    def note_batched(leaves: list[Array]) -> list[Array]:
        return leaves

    @note_batched.def_vmap
    def _(_: int, are_batched: list[Any], leaves: list[Array]) -> tuple[list[Array], list[bool]]:
        (flags[:],) = are_batched
        return leaves, list(flags)

    with_data, data = jax.closure_convert(lambda *inputs: init(*inputs), key, position)

    def one(position: PyTree, data: list[Array], marker: Array) -> list[Array]:
        leaves = jax.tree.leaves(with_data(key, position, *data))
        return note_batched([*leaves, marker])  # the rule runs only if something is batched

    batch_of_one = jax.tree.map(lambda x: jnp.asarray(x)[None], (position, data, 0))
    jax.eval_shape(jax.vmap(one), *batch_of_one)
    *of_leaves, _of_marker = flags
    return of_leaves


def renewed(init: Callable[[Array, PyTree], Any], key: Array, position: PyTree, old: Any) -> Any:
    """A state with the caches that `init` gives, and the old one's memory."""
    key = nth_key(key, _FAR_STEP)
    are_caches = caches_of(init, key, position)

    def choose(is_cache: bool, new_leaf: Any, old_leaf: Any) -> Any:
        return new_leaf if is_cache else old_leaf

    state = jax.tree.map(choose, are_caches, init(key, position), old)
    if isinstance(old, State):  # its momentum is memory, even if `init` points it up the gradient
        state = state._replace(momentum=old.momentum)
    return conform(state, old)


def where_stale(stale: Array, renew: Callable[[PyTree], PyTree], old: PyTree) -> PyTree:
    """`renew(old)` if the state is stale, and otherwise `old`.

    Under `vmap` each chain is a *lane*, and `renew` is run only if some lane is stale.
    """

    def in_stale_lanes(old: PyTree) -> PyTree:
        return varying_like(select(stale, conform(renew(old), old), old), old)

    return lax.cond(any_lane(stale), in_stale_lanes, lambda same: same, old)


def checksum(state: State, metric: Any = None) -> Array:
    """A hash of the position, the density, the gradient and the metric, to notice any change.

    It is computed from their bits in integer arithmetic, so that every program gives the same
    value. It is always odd, so that 0 can stand for a state that has not been signed.
    """
    total = jnp.uint32(0)
    for leaf in jax.tree.leaves((metric, state.position, state.logdensity, state.gradient)):
        leaf = jnp.asarray(leaf)
        if leaf.dtype.itemsize < 4:
            leaf = leaf.astype(np.float32)
        bits = lax.bitcast_convert_type(leaf, np.uint32).ravel()
        # Each place has its own odd weight, so that an exchange of two entries shows.
        weights = 2 * lax.iota(np.uint32, bits.size) + 1
        # Folding the high bits down keeps two changes of sign from cancelling in the sum.
        mixed = bits ^ (bits >> 15)
        total = 31 * total + (mixed * weights).sum(dtype=np.uint32)
    return 2 * total + 1


def signed(state: State) -> State:
    """The state with its checksum beside its `extra`, for `kept_fresh` to compare."""
    return state._replace(extra=Signed(state.extra, checksum(state)))


def kept_fresh(kernel: Kernel) -> Kernel:
    """The kernel, with its caches renewed whenever a state is not as its last step left it."""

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

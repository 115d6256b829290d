"""Let the user's own functions update some entries of the position, between a kernel's steps."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hmckit.base import Kernel, LogDensity, Numeric, PyTree, State, traits_of
from hmckit.dynamics.noise import as_key
from hmckit.dynamics.system import differentiate, in_full_precision
from hmckit.parts import with_more_gradients
from hmckit.trees import as_floats

Entries = dict[str, PyTree]
Update = Callable[..., Entries]  # of a key, the position and the density's `args`


@in_full_precision
def sweep(
    updates: Sequence[Update], key: Array, position: Entries, *args: Any
) -> tuple[Entries, Numeric]:
    """Apply the updates in order.

    Returns the entries that they set, in the position's dtypes, and whether those hold the values.
    """
    if not isinstance(position, dict):
        raise TypeError(
            f"With gibbs=, the position must be a dict, not a {type(position).__name__}, so that "
            "each update can name the entries that it sets."
        )
    changed: Entries = {}
    fit: Numeric = True
    for update, own_key in zip(updates, jax.random.split(key, len(updates)), strict=True):
        entries = update(own_key, position | changed, *args)
        if not isinstance(entries, Mapping) or not entries or set(entries) - set(position):
            found = sorted(entries) if isinstance(entries, Mapping) else type(entries).__name__
            raise ValueError(
                f"An update in gibbs= returned {found}. It must return a dict of new values for "
                f"some of the position's entries, which are {sorted(position)}."
            )
        cast = {name: _like(name, entries[name], position[name]) for name in entries}
        for new, kept in zip(*map(jax.tree.leaves, (dict(entries), cast)), strict=True):
            if jnp.result_type(new) != kept.dtype and not jnp.issubdtype(kept.dtype, jnp.inexact):
                fit &= (kept.astype(jnp.result_type(new)) == new).all()
        changed |= cast
    if len(changed) == len(position):
        raise ValueError(
            "The updates in gibbs= set every entry of the position, which leaves the kernel "
            "nothing to move. Return only the entries that an update draws."
        )
    return changed, fit


def updated_entries(updates: Sequence[Update], position: Entries, *args: Any) -> list[str]:
    """The names of the entries that the updates set."""
    return list(jax.eval_shape(lambda x: sweep(updates, jax.random.key(0), x, *args), position)[0])


def with_gibbs(factory: Callable[[LogDensity], Kernel], updates: Sequence[Update]) -> Callable:
    """Wrap a factory. Each step is a sweep of the updates, then the kernel's step on the rest."""

    def build(logdensity: LogDensity) -> Kernel:
        def given(fixed: Entries) -> LogDensity:
            return lambda free: logdensity(free | fixed)

        def joined(state: State, fixed: Entries) -> State:
            zeros = jax.tree.map(jnp.zeros_like, fixed)
            return state._replace(position=state.position | fixed, gradient=state.gradient | zeros)

        def init(key: Array, position: Entries) -> State:
            position = jax.tree.map(_strong, position)
            fixed = {name: position[name] for name in updated_entries(updates, position)}
            free = as_floats(_without(position, fixed))
            return joined(factory(given(fixed)).init(key, free), fixed)

        def step(key: Array, state: State, params: Any) -> tuple[State, Any]:
            sweep_key, key = jax.random.split(as_key(key))
            fixed, fit = sweep(updates, sweep_key, state.position)
            free = _without(state.position, fixed)
            value, gradient = differentiate(given(fixed))(free)
            value = value.astype(state.logdensity.dtype)
            state = state._replace(position=free, logdensity=value, gradient=gradient)
            state, info = factory(given(fixed)).step(key, state, params)
            if fit is not True:
                state = state._replace(logdensity=jnp.where(fit, state.logdensity, np.nan))
            if hasattr(info, "log_weight"):  # the updates keep the density, and not a weighted law
                info = info._replace(
                    log_weight=jnp.where(info.log_weight == 0, info.log_weight, np.nan)
                )
            return joined(state, fixed), with_more_gradients(info, 1)

        return Kernel(init, step).with_traits(traits_of(factory(logdensity)))

    return build


def _without(position: Entries, fixed: Entries) -> Entries:
    return {name: entry for name, entry in position.items() if name not in fixed}


def _strong(x: Any) -> Array:
    return jnp.asarray(x, jnp.result_type(x))


def _like(name: str, new: PyTree, old: PyTree) -> PyTree:
    def convert(x: Any, like: Array) -> Array:
        x = jnp.asarray(x)
        if x.shape != np.shape(like):
            raise ValueError(
                f"An update in gibbs= gave {name!r} the shape {x.shape}, but it starts with "
                f"{np.shape(like)}. Return the whole entry."
            )
        if jnp.issubdtype(x.dtype, jnp.inexact) and not jnp.issubdtype(like.dtype, jnp.inexact):
            raise TypeError(
                f"An update in gibbs= gave {name!r} floats, but it starts as {like.dtype}. Start "
                "it at floats, or have the update return integers."
            )
        return x.astype(like.dtype)

    return jax.tree.map(convert, new, old)

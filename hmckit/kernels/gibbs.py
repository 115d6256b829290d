"""Let the user's own functions update some entries of the position, between a kernel's steps."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hmckit.base import Kernel, LogDensity, Numeric, PyTree, State, traits_of
from hmckit.dynamics.noise import split_key
from hmckit.dynamics.system import differentiate, in_full_precision
from hmckit.parts import with_more_gradients
from hmckit.trees import as_floats

Entries = dict[str, PyTree]
Update = Callable[..., Any]  # from a key, the position and the density's `args` to new entries


class Swept(NamedTuple):
    """The outcome of a sweep, which is one pass through all the updates.

    Attributes:
        entries: Those that the updates set, in the position's dtypes.
        fits: Whether those dtypes hold the values that the updates gave. None if they always do.
    """

    entries: Entries
    fits: Numeric


@in_full_precision
def sweep(updates: Sequence[Update], key: Array, position: Entries, *args: Any) -> Swept:
    """Apply the updates in order. Each returns a dict, or a `Swept` if it is a sweep itself."""
    if not isinstance(position, dict):
        raise TypeError(
            f"With gibbs=, the position must be a dict, not a {type(position).__name__}, so that "
            "each update can name the entries that it sets."
        )
    changed: Entries = {}
    fits: Numeric = None
    for update, own_key in zip(updates, split_key(key, len(updates)), strict=True):
        entries = update(own_key, position | changed, *args)
        if isinstance(entries, Swept):
            fits = both_fit(fits, entries.fits)
            entries = entries.entries
        _require_entries(entries, position)
        cast = {name: _like(name, entries[name], position[name]) for name in entries}
        for new, kept in zip(jax.tree.leaves(dict(entries)), jax.tree.leaves(cast), strict=True):
            if jnp.result_type(new) != kept.dtype and not jnp.issubdtype(kept.dtype, jnp.inexact):
                fits = both_fit(fits, is_held(new, kept))
        changed |= cast
    if len(changed) == len(position):
        raise ValueError(
            "The updates in gibbs= set every entry of the position, which leaves the kernel "
            "nothing to move. Return only the entries that an update draws."
        )
    return Swept(changed, fits)


def is_held(value: Numeric, converted: Array) -> Array:
    """Whether converting a value to another dtype has left every entry of it as it was."""
    return (converted.astype(jnp.result_type(value)) == value).all()


def both_fit(first: Numeric, second: Numeric) -> Numeric:
    """Join two values of `Swept.fits`, either of which may be None."""
    if first is None or second is None:
        return second if first is None else first
    return first & second


def updated_entries(updates: Sequence[Update], position: Entries, *args: Any) -> list[str]:
    """The names of the entries that the updates set."""
    swept = jax.eval_shape(lambda x: sweep(updates, jax.random.key(0), x, *args), position)
    return list(swept.entries)


def with_gibbs(factory: Callable[[LogDensity], Kernel], updates: Sequence[Update]) -> Callable:
    """Wrap a factory. Each step is a sweep of the updates, then the kernel's step on the rest."""

    def build(logdensity: LogDensity) -> Kernel:
        def given(fixed: Entries) -> LogDensity:
            """The density of the entries that the kernel moves, with the others held fixed."""
            return lambda free: logdensity(free | fixed)

        def joined(state: State, fixed: Entries) -> State:
            """The state of the whole position. The updates' entries have a gradient of zero."""
            zeros = jax.tree.map(jnp.zeros_like, fixed)
            return state._replace(position=state.position | fixed, gradient=state.gradient | zeros)

        def init(key: Array, position: Entries) -> State:
            position = jax.tree.map(_strongly_typed, position)
            fixed = {name: position[name] for name in updated_entries(updates, position)}
            free = as_floats(_without(position, fixed))
            return joined(factory(given(fixed)).init(key, free), fixed)

        def step(key: Array, state: State, params: Any) -> tuple[State, Any]:
            sweep_key, key = split_key(key, 2)
            fixed, fits = sweep(updates, sweep_key, state.position)
            free = _without(state.position, fixed)
            # The sweep has changed the kernel's density, so the state's value of it is stale.
            value, gradient = differentiate(given(fixed))(free)
            value = value.astype(state.logdensity.dtype)
            state = state._replace(position=free, logdensity=value, gradient=gradient)
            state, info = factory(given(fixed)).step(key, state, params)
            if fits is not None:  # a NaN log density is how a step reports a lost value
                state = state._replace(logdensity=jnp.where(fits, state.logdensity, np.nan))
            if hasattr(info, "log_weight"):
                # The updates leave the density invariant, but a kernel that weights its draws
                # samples another law. No weight would be right for the two together.
                log_weight = jnp.where(info.log_weight == 0, info.log_weight, np.nan)
                info = info._replace(log_weight=log_weight)
            return joined(state, fixed), with_more_gradients(info, 1)

        return Kernel(init, step).with_traits(traits_of(factory(logdensity)))

    return build


def _require_entries(entries: Any, position: Entries) -> None:
    if isinstance(entries, Mapping) and entries and set(entries) <= set(position):
        return
    found = sorted(entries) if isinstance(entries, Mapping) else type(entries).__name__
    raise ValueError(
        f"An update in gibbs= returned {found}. It must return a dict of new values for "
        f"some of the position's entries, which are {sorted(position)}."
    )


def _without(position: Entries, fixed: Entries) -> Entries:
    return {name: entry for name, entry in position.items() if name not in fixed}


def _strongly_typed(x: Any) -> Array:
    """An array that keeps its dtype in arithmetic, as a Python number would not."""
    return jnp.asarray(x, jnp.result_type(x))


def _like(name: str, new: PyTree, old: PyTree) -> PyTree:
    """An entry's new value in the dtypes of its old one, whose shapes it must have."""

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

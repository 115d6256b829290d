"""Where a chain is in the sequence that varies the lengths of its trajectories.

The jitter is a fixed, evenly spread sequence (`jitter_factor`), of which each draw takes the next
term. If every chain began at its first term, then a loop that calls `init` often, as sequential
Monte Carlo does, would repeat the same few lengths. So `init` draws a *jitter start* from its key.

A plain `State` has no start, and begins at the first term. The driver uses plain states, so that
its vectorised chains take equally many steps and none waits for another.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import GetAttrKey

from hmckit.base import Kernel, Numeric, PyTree, State, loop_of, traits_of
from hmckit.dynamics.noise import key_words

# The odd multipliers of MurmurHash3's finaliser, which spreads each bit of a word over all others.
_FIRST_MULTIPLIER = np.uint32(0x85EBCA6B)
_SECOND_MULTIPLIER = np.uint32(0xC2B2AE35)


class JitteredState(State):
    """A `State` with the attribute `jitter_start`.

    That is an attribute and not a field, so that a state still unpacks into seven.
    """

    jitter_start: Numeric = None

    def _replace(self, /, **changes: Any) -> Any:
        return with_jitter_start(State(*self)._replace(**changes), self.jitter_start)

    __replace__ = _replace  # which `copy.replace` calls


def _children(state: JitteredState) -> tuple[list[Any], None]:
    names = (*State._fields, "jitter_start")
    return [(GetAttrKey(name), getattr(state, name)) for name in names], None


def _from_children(_: None, children: Any) -> JitteredState:
    *fields, start = children
    state = JitteredState(*fields)
    state.jitter_start = start
    return state


jax.tree_util.register_pytree_with_keys(JitteredState, _children, _from_children)


def draw_jitter_start(key: Array) -> Array:
    """One of the 2³² terms after which the sequence repeats, as a hash of the key.

    Any start is valid, so this need not be as random as the generator, which costs far more.
    """
    words = key_words(key)
    mixed = (words[0] * _FIRST_MULTIPLIER) ^ words[1]
    mixed = (mixed ^ (mixed >> 16)) * _FIRST_MULTIPLIER
    mixed = (mixed ^ (mixed >> 13)) * _SECOND_MULTIPLIER
    return mixed ^ (mixed >> 16)


def jitter_start_of(state: Any) -> Numeric:
    """The state's jitter start, or None."""
    return state.jitter_start if isinstance(state, JitteredState) else None


def with_jitter_start(state: Any, start: Numeric) -> Any:
    """The state with this start. None makes it plain. A state of another class is unchanged."""
    if type(state) not in (State, JitteredState):
        return state
    if start is None:
        return State(*state)
    return _from_children(None, (*state, start))


def with_shared_jitter(state: Any) -> Any:
    """The state in the form that it has, but with the lengths that a plain state would have."""
    if jitter_start_of(state) is None:
        return state
    return with_jitter_start(state, jnp.uint32(0))


def jitter_index(state: State) -> Array:
    """The term of the sequence that the next draw takes."""
    start = jitter_start_of(state)
    if start is None:
        return state.num_draws
    return start + jnp.asarray(state.num_draws).astype(np.uint32)


def jitter_start_for(init: Callable[..., Any], position: PyTree, start: Numeric) -> Numeric:
    """The start to give a kernel's step, for a chain whose own is `start`, which may be None.

    A user's step may choose between the state it is given and one from `init`. The two must then
    be pytrees of one structure, so the step is given a start exactly if `init` gives one.
    """
    first = jax.eval_shape(lambda x: init(jax.random.key(0), x), position)
    if jitter_start_of(first) is None:
        return None
    return jnp.uint32(0) if start is None else start


def carrying_jitter(kernel: Any) -> Kernel:
    """Let any kernel step a state with or without a jitter start, and keep that as it is."""

    def step(key: Array, state: State, params: Any) -> tuple[State, Any]:
        start = jitter_start_of(state)
        given = with_jitter_start(state, jitter_start_for(kernel.init, state.position, start))
        following, info = kernel.step(key, given, params)
        return with_jitter_start(following, start), info

    loop = loop_of(kernel)
    if loop is not None:
        loop = loop.standing_for(step)
    return Kernel(kernel.init, step, loop).with_traits(traits_of(kernel))

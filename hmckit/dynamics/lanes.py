"""Loops whose lanes of a `vmap` end at different times.

Under `vmap`, JAX copies a loop's whole carry at every turn, to preserve the lanes that have ended.
With `any_lane` as its condition it does not, and the body preserves only what it must.
"""

import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap


@custom_vmap
def any_lane(running: Array) -> Array:
    """Whether any lane is running."""
    return running


@custom_vmap
def is_idle(running: Array) -> Array:
    """Inside such a loop, whether this lane has ended. A lone lane never has."""
    return jnp.zeros_like(running)


any_lane.def_vmap(lambda size, batched, running: (any_lane(running.any()), False))
is_idle.def_vmap(lambda size, batched, running: (~running, batched[0]))

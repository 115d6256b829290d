"""The `while_loop` of a kernel's step."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from hmckit.trees import select


def walk_to_end(advance: Callable[[Any], Any], walk: Any, scratch: str | None) -> Any:
    """Advance while `walk.running`.

    Under `vmap`, JAX copies every field at every step, to preserve the walks that have ended.
    The field named by `scratch` is not read after the end, so it is spared that.
    """
    if scratch is None:
        return lax.while_loop(lambda walk: walk.running, advance, walk)

    def step(walk: Any) -> Any:
        following = advance(walk)
        preserved = walk._replace(**{scratch: None}), following._replace(**{scratch: None})
        kept = select(_waits(walk.running), *preserved)
        return kept._replace(**{scratch: getattr(following, scratch)})

    return lax.while_loop(lambda walk: _any_chain(walk.running), step, walk)


@custom_vmap
def _any_chain(running: Array) -> Array:
    return running


@custom_vmap
def _waits(running: Array) -> Array:
    """Inside the loop, a lone chain is always running."""
    return jnp.zeros_like(running)


_any_chain.def_vmap(lambda size, batched, running: (_any_chain(running.any()), False))
_waits.def_vmap(lambda size, batched, running: (~running, batched[0]))

"""A branch that is still skipped under `vmap`, where `lax.cond` would run both sides."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from hmckit.base import PyTree
from hmckit.trees import varying_like


def only_if(condition: Array, compute: Callable[[], PyTree], otherwise: PyTree) -> PyTree:
    """`compute()` if the condition holds, as a loop that runs once or never.

    Under `vmap` it costs nothing unless some member of the batch has the condition.
    """

    def is_pending(carry: tuple[Array, PyTree]) -> Array:
        pending, _ = carry
        return pending

    def run(carry: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
        return varying_like((jnp.bool_(False), compute()), carry)

    first = (condition, otherwise)
    _, result = lax.while_loop(is_pending, run, varying_like(first, first))
    return result

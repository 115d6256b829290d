"""The accept test, for a kernel of your own."""

from typing import TypeVar

import jax.numpy as jnp
from jax import Array

from hmckit.base import Info, Numeric
from hmckit.dynamics.accept import describe
from hmckit.dynamics.noise import as_key, uniforms
from hmckit.trees import select

T = TypeVar("T")


def accept(key: Array, log_ratio: Numeric, proposal: T, current: T) -> tuple[T, Info]:
    """Choose `proposal` with probability min(1, exp(log_ratio)), and otherwise `current`.

    They are states, or any two pytrees of one structure. A NaN or infinite ratio is a rejection.
    The info counts one gradient: `_replace` that if the proposal took more.

    Examples:
        >>> chosen, info = hmckit.accept(key, 0.5, 2.0, 1.0)
        >>> float(chosen), float(info.acceptance)
        (2.0, 1.0)
    """
    log_ratio = jnp.asarray(log_ratio, jnp.result_type(log_ratio, float))
    error = jnp.where(jnp.isfinite(log_ratio), -log_ratio, jnp.inf)
    acceptance = jnp.exp(-jnp.maximum(error, 0))
    accepted = uniforms(as_key(key), 1, error.dtype)[0] < acceptance
    return select(accepted, proposal, current), describe(acceptance, error, jnp.zeros_like(error))

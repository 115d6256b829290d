"""The accept test, for a kernel of your own."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hmckit.base import Info, Numeric
from hmckit.dynamics.accept import describe
from hmckit.dynamics.noise import as_key, uniforms
from hmckit.kernels.jitter import jitter_start_of, with_jitter_start
from hmckit.trees import leaf_name, select

T = TypeVar("T")


def accept(key: Array, log_ratio: Numeric, proposal: T, current: T) -> tuple[T, Info]:
    """Make a Metropolis test, which accepts with probability min(1, exp(log_ratio)).

    An array of log ratios makes an independent test for each of its entries. That is right only for
    variables that are independent given the rest; for a joint move, sum the ratios. The array must
    have the shape of each leaf, with 1 for an axis whose entries move together. The info's
    acceptance then has that shape too.

    Args:
        key: A JAX key or an int.
        log_ratio: The log of the Metropolis-Hastings ratio. A NaN or infinite one is a rejection.
        proposal: The proposed state, or any pytree.
        current: The current state, with the same structure.

    Returns:
        The one that was chosen, and an `Info`. The info counts one gradient, so `_replace` its
        `num_gradients` if the proposal took more.

    Raises:
        ValueError: If an array of ratios does not have the shape of each leaf.

    Examples:
        >>> import jax
        >>> import hmckit
        >>> key = jax.random.key(0)
        >>> chosen, info = hmckit.accept(key, 0.5, 2.0, 1.0)
        >>> float(chosen), float(info.acceptance)
        (2.0, 1.0)
    """
    log_ratio = jnp.asarray(log_ratio, jnp.result_type(log_ratio, float))
    proposal = with_jitter_start(proposal, jitter_start_of(current))
    if log_ratio.size != 1:
        _require_a_test_for_each_entry(log_ratio.shape, proposal, current)
    error = jnp.where(jnp.isfinite(log_ratio), -log_ratio, jnp.inf)
    acceptance = jnp.exp(-jnp.maximum(error, 0))
    noise = uniforms(as_key(key), error.size, error.dtype).reshape(error.shape)
    chosen = select(noise < acceptance, proposal, current)
    return chosen, describe(acceptance, error, energy=jnp.zeros_like(error))


def _require_a_test_for_each_entry(ratios: tuple[int, ...], proposal: Any, current: Any) -> None:
    """Raise unless the log ratios' shape shows which test decides each entry of each leaf."""

    def check(path: tuple[Any, ...], new: Numeric, old: Numeric) -> None:
        shape = np.broadcast_shapes(np.shape(new), np.shape(old))
        fits = len(shape) == len(ratios) and all(
            count in (1, size) for count, size in zip(ratios, shape, strict=True)
        )
        if not fits and new is not old:
            name = f"its leaf {leaf_name(path)}" if path else "it"
            raise ValueError(
                f"log_ratio has shape {ratios}, which does not match the proposal: {name} has "
                f"shape {shape}. For one joint move, sum the log ratios. For independent moves, "
                "give them as many axes as each leaf has, or call accept under jax.vmap with a "
                "key for each."
            )

    jax.tree.map_with_path(check, proposal, current)

"""Apply `keep` and `expectations` to the positions in a ring, on the device.

A ring is the buffer to which a chain writes its latest draws (see `engine/ring.py`).
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from hmckit.base import Numeric, PyTree
from hmckit.diagnostics.batches import init_batches, update_batches
from hmckit.diagnostics.streaming import Moments
from hmckit.driver.model.density import Space
from hmckit.driver.model.options import Options
from hmckit.engine.ring import STANDARD, Ring


class Keepers(NamedTuple):
    """`Options.stored` and `Options.streamed` as functions of a flat position, or None."""

    stored: Callable[[Numeric], PyTree] | None
    streamed: Callable[[Numeric], PyTree] | None

    @classmethod
    def of(cls, options: Options, space: Space, constants: Any) -> "Keepers":
        """`constants` stand for `options.constants`."""
        parts = zip((options.stored, options.streamed), constants, strict=True)
        return cls(*(keep.bind(space, own) if keep else None for keep, own in parts))


def empty_moments(options: Options, num_chains: int) -> Moments | None:
    """Moments for each chain, if any are kept."""
    return init_batches(options.streamed.example, num_chains) if options.streamed else None


def observe(
    keepers: Keepers, moments: Moments | None, ring: Ring, first: Numeric, count: Numeric
) -> tuple[Moments | None, PyTree]:
    """Take in the `count` new draws from number `first` on, of every chain.

    Returns the updated moments, and what is stored of each row of the ring. Either may be None.
    Only the rows of the new draws are to be read.
    """
    stored, streamed = keepers
    start = lax.rem(first, jnp.int32(ring.capacity))

    def add_rows(streamed: Callable, moments: Moments, ring: Ring) -> Moments:
        def add(i: jax.Array, moments: Moments) -> Moments:
            log_weight = ring.statistics[start + i, STANDARD.index("log_weight")]
            value = streamed(ring.positions[start + i])
            return update_batches(moments, value, log_weight, first + i)

        return lax.fori_loop(jnp.int32(0), count, add, moments)

    if streamed and moments is not None:
        moments = jax.vmap(partial(add_rows, streamed))(moments, ring)
    if not stored:
        return moments, None
    # Every row is converted, so that rounding cannot depend on how many are new. But `keep` must
    # see only real draws, so the other rows repeat the first or the last new one.
    rows = jnp.clip(jnp.arange(ring.capacity), start, start + count - 1)
    return moments, jax.vmap(jax.vmap(stored))(ring.positions[:, rows])

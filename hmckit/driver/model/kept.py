"""Apply `keep` to the positions in a ring, on the device.

A ring is the buffer to which a chain writes its latest draws (see `engine/ring.py`).
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from hmckit.base import Numeric, PyTree
from hmckit.diagnostics.batches import init_batches, update_batches
from hmckit.diagnostics.streaming import Moments
from hmckit.driver.model.density import Keep
from hmckit.engine.ring import STANDARD, Ring


def empty_moments(keep: Keep, num_chains: int) -> Moments | None:
    """Moments for each chain, if that is what is kept."""
    return init_batches(keep.example, num_chains) if keep.streaming else None


def observe(
    keep: Callable, moments: Moments | None, ring: Ring, first: Numeric, count: Numeric
) -> tuple[Moments | None, PyTree]:
    """Take in the `count` new draws from number `first` on, of every chain.

    Returns the updated moments and None, if there are moments. Otherwise it returns None, and
    `keep` of each row of the ring, of which only the rows of the new draws are to be read.
    """
    start = lax.rem(first, jnp.int32(ring.capacity))

    def add_rows(moments: Moments, ring: Ring) -> Moments:
        def add(i: jax.Array, moments: Moments) -> Moments:
            log_weight = ring.statistics[start + i, STANDARD.index("log_weight")]
            return update_batches(moments, keep(ring.positions[start + i]), log_weight, first + i)

        return lax.fori_loop(jnp.int32(0), count, add, moments)

    if moments is not None:
        return jax.vmap(add_rows)(moments, ring), None
    # Every row is converted, so that rounding cannot depend on how many are new. But `keep` must
    # see only real draws, so the other rows repeat the first or the last new one.
    rows = jnp.clip(jnp.arange(ring.capacity), start, start + count - 1)
    return None, jax.vmap(jax.vmap(keep))(ring.positions[:, rows])

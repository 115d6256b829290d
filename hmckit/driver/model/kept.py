"""Apply `keep` to the positions in a ring, on the device."""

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
    """Take in `count` new draws from number `first` on: into any moments, or else as rows.

    All rows are converted, so that rounding cannot depend on which are new. But `keep` sees only
    real draws: the other rows repeat those at the ends.
    """
    start = lax.rem(first, jnp.int32(ring.capacity))

    def add_rows(moments: Moments, ring: Ring) -> Moments:
        def add(i: jax.Array, moments: Moments) -> Moments:
            log_weight = ring.statistics[start + i, STANDARD.index("log_weight")]
            return update_batches(moments, keep(ring.positions[start + i]), log_weight, first + i)

        return lax.fori_loop(jnp.int32(0), count, add, moments)

    if moments is not None:
        return jax.vmap(add_rows)(moments, ring), None
    rows = jnp.clip(jnp.arange(ring.capacity), start, start + count - 1)
    return None, jax.vmap(jax.vmap(keep))(ring.positions[:, rows])

"""Apply `keep` to the positions in a ring, on the device."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hmckit.adapt.default.history import STATISTICS, Ring
from hmckit.base import Numeric, PyTree
from hmckit.diagnostics.streaming import Moments, init_moments, update_moments
from hmckit.driver.model.density import Keep


def empty_moments(keep: Keep, num_chains: int) -> Moments | None:
    """Moments for each chain, if that is what is kept."""
    if not keep.streaming:
        return None
    moments = init_moments(jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), keep.example))
    return jax.tree.map(lambda x: np.broadcast_to(x, (num_chains, *x.shape)), moments)


def add_moments(
    keep: Callable, moments: Moments, ring: Ring, start: Numeric, stop: Numeric
) -> Moments:
    """Add some rows of one chain's ring."""

    def add(row: jax.Array, moments: Moments) -> Moments:
        log_weight = ring.statistics[row, STATISTICS.index("log_weight")]
        return update_moments(moments, keep(ring.positions[row]), log_weight)

    return lax.fori_loop(start, stop, add, moments)


def kept_rows(keep: Callable, ring: Ring, start: Numeric, stop: Numeric) -> PyTree:
    """`keep` of every row of one chain's ring, so that rounding cannot depend on which are new.

    It sees only real draws: the rows outside `start:stop` repeat those at the ends.
    """
    return jax.vmap(keep)(
        ring.positions[jnp.clip(jnp.arange(len(ring.positions) - 1), start, stop - 1)]
    )

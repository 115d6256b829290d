"""Loops whose lanes of a `vmap` end at different times.

A *lane* is one of the computations that `vmap` runs side by side, such as one chain.
Under `vmap`, JAX copies a loop's whole carry at every turn, to preserve the lanes that have ended.
With `any_lane` as its condition it does not, and the body preserves only what it must.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap


@custom_vmap
def any_lane(running: Array) -> Array:
    """Whether any lane is running."""
    return running


@custom_vmap
def is_idle(running: Array) -> Array:
    """Inside such a loop, whether this lane has ended. A lone lane never has."""
    return jnp.zeros_like(running)


@custom_vmap
def lane_mean(value: Array) -> Array:
    """The mean of a float over the lanes, so that all of them can decide as one."""
    return value


# Each rule returns the result for all lanes, and whether that result has an axis of lanes.
lane_mean.def_vmap(lambda size, batched, value: (lane_mean(value.mean()), False))
any_lane.def_vmap(lambda size, batched, running: (any_lane(running.any()), False))
is_idle.def_vmap(lambda size, batched, running: (~running, batched[0]))


def computed_once(*values: Array) -> tuple[Array, ...]:
    """Make XLA store these values. Otherwise it may compute them again in each of their uses."""
    return lax.optimization_barrier(values)


def _write_row(rows: Array, row: Array, index: Array) -> Array:
    return lax.dynamic_update_index_in_dim(rows, row, index, axis=rows.ndim - 3)


@custom_vmap
def write_row(rows: Array, row: Array, index: Array) -> Array:
    """Set a matrix in a stack. Lanes that share the index get one plain write, not a scatter."""
    return _write_row(rows, row, index)


@write_row.def_vmap
def _write_rows(
    size: int, batched: list[bool], rows: Array, row: Array, index: Array
) -> tuple[Array, bool]:
    rows_have_lanes, row_has_lanes, index_has_lanes = batched
    if not rows_have_lanes:
        rows = lax.broadcast(rows, (size,))
    if not row_has_lanes:
        row = lax.broadcast(row, (size,))
    if index_has_lanes:
        return jax.vmap(_write_row)(rows, row, index), True
    return write_row(rows, row, index), True

"""Measure the draws a few coordinates at a time, so that the work stays in the processor's cache.

Such a set of coordinates is a block. `DrawBlock` has the statistics of one.
"""

import functools
import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hmckit.base import Numeric
from hmckit.diagnostics.checks import is_traced
from hmckit.diagnostics.draw_block import DrawBlock
from hmckit.diagnostics.ranks import ExactRanks, SketchedRanks
from hmckit.trees import leaf_name, namespace

BLOCK_SIZE = 2**16  # values in a block on the host, unless one coordinate has more
_TEMPORARY_BYTES = 64 * BLOCK_SIZE  # more than any one temporary array of a block takes
_MAX_THREADS = 4  # each needs several megabytes
_WORTH_THREADS = 4  # blocks; fewer are measured before a pool of threads would pay
_DEVICE_BLOCKS = 32  # a block's temporaries then take no more room than the draws, even under vmap

Statistics = Callable[[DrawBlock], Sequence[Numeric]]


def as_draws(path: tuple[Any, ...], leaf: Numeric) -> Numeric:
    """A leaf as a tracer or a NumPy array, checked to be real and shaped (chain, draw, ...)."""
    draws = leaf if is_traced(leaf) else np.asarray(leaf)
    if not np.can_cast(draws.dtype, np.float64, "same_kind"):
        raise TypeError(f"draws must be real, but {leaf_name(path)} has dtype {draws.dtype}.")
    if draws.ndim < 2:
        raise ValueError(
            f"draws must be arrays shaped (chain, draw, ...), but {leaf_name(path)} has shape "
            f"{draws.shape}. For a single chain, add an axis with draws[None]."
        )
    return draws


def normalize(log_weights: Numeric) -> Numeric:
    """Weights that sum to 1, or None if they are known to be equal."""
    if is_traced(log_weights):
        return jax.nn.softmax(log_weights.ravel()).reshape(log_weights.shape)
    log_weights = np.asarray(log_weights, np.float64)
    with np.errstate(all="ignore"):
        weights = np.exp(log_weights - log_weights.max(initial=-np.inf))
    return None if (weights == 1).all() else weights / weights.sum()


def map_blocks(
    statistics: Statistics,
    count: int,
    leaves: Sequence[Numeric],
    weights: Numeric = None,
    sketch: bool = False,
    only: np.ndarray | None = None,
) -> Numeric:
    """Statistics shaped (count, coordinate), with NaN where a draw or a weight is not finite.

    Args:
        statistics: Gives `count` statistics of a block.
        count: How many that is.
        leaves: Draws shaped (chain, draw, ...), with the same numbers of chains and draws.
        weights: From `normalize`.
        sketch: Whether rough ranks will do. The host then also keeps to the draws' precision.
        only: On the host, a mask of the coordinates to measure.
    """
    num_coordinates = sum(map(_num_coordinates, leaves))
    total_draws = math.prod(leaves[0].shape[:2])
    chosen = np.arange(num_coordinates) if only is None else np.flatnonzero(only)
    results = np.full((count, len(chosen)), np.nan)
    if len(chosen) == 0 or total_draws == 0:
        return results
    ranker = SketchedRanks if sketch else ExactRanks
    if is_traced(leaves, weights):
        return _on_device(statistics, leaves, weights, ranker)
    if weights is not None and not np.isfinite(weights).all():
        return results

    dtype = np.result_type(np.float32, *{x.dtype for x in leaves}) if sketch else float
    width = max(BLOCK_SIZE // total_draws, 1)
    _keep_pages()

    def fill(start: int) -> None:
        part = slice(start, start + width)
        with np.errstate(all="ignore"):
            values = columns(leaves, chosen[part], dtype)
            results[:, part] = _of_block(statistics, values, weights, ranker)

    starts = range(0, len(chosen), width)
    if len(starts) < _WORTH_THREADS:
        for start in starts:
            fill(start)
    else:  # NumPy sorts and transforms without the interpreter's lock
        with ThreadPoolExecutor(min(os.cpu_count() or 1, _MAX_THREADS)) as pool:
            list(pool.map(fill, starts))
    return results


@functools.cache
def _keep_pages() -> None:
    """Allocate and free one large array, once, so that glibc reuses the blocks' memory.

    Until it has freed a larger array, glibc gives each block's temporaries back to the system.
    Getting those pages again takes longer than the arithmetic does.
    """
    np.empty(_TEMPORARY_BYTES, np.uint8)


def columns(leaves: Sequence[Numeric], index: Numeric, dtype: Any = float) -> Numeric:
    """The draws of the flat coordinates in `index`, as floats shaped (coordinate, chain, draw)."""
    if namespace(leaves, index) is jnp:
        return _by_coordinate(leaves)[index]
    values = np.empty((len(index), *leaves[0].shape[:2]), dtype)
    start = 0
    for leaf in leaves:
        stop = start + _num_coordinates(leaf)
        in_leaf = (start <= index) & (index < stop)
        if in_leaf.any():
            # Indexing copies just these, where a reshape might copy the whole leaf. The extra
            # axis gives a scalar leaf something to index.
            coordinates_first = leaf[..., None].transpose(*range(2, leaf.ndim + 1), 0, 1)
            where = np.unravel_index(index[in_leaf] - start, coordinates_first.shape[:-2])
            values[in_leaf] = coordinates_first[where]
        start = stop
    return values


def _num_coordinates(leaf: Numeric) -> int:
    return math.prod(leaf.shape[2:])


def _by_coordinate(leaves: Sequence[Numeric]) -> jax.Array:
    """All the draws, shaped (coordinate, chain, draw), in their widest float or in float32."""
    floats = [x.dtype if jnp.issubdtype(x.dtype, jnp.floating) else float for x in leaves]
    dtype = max(map(jnp.result_type, [np.float32, *floats]), key=lambda t: t.itemsize)
    flat = [x.reshape(*x.shape[:2], _num_coordinates(x)).astype(dtype) for x in leaves]
    return jnp.concatenate([jnp.moveaxis(x, 2, 0) for x in flat])


def _on_device(
    statistics: Statistics, leaves: Sequence[Numeric], weights: Numeric, ranker: type
) -> jax.Array:
    """`map_blocks` as one JAX loop."""
    values = _by_coordinate(leaves)
    weights = None if weights is None else jnp.asarray(weights, values.dtype)
    size = len(values)
    width = math.ceil(size / _DEVICE_BLOCKS)
    # The last block overlaps the one before it, so that all have one shape and one body compiles.
    last_start = size - width
    starts = np.minimum(np.arange(0, size, width), last_start)

    def of_block(start: jax.Array) -> jax.Array:
        block = jax.lax.dynamic_slice_in_dim(values, start, width)
        return _of_block(statistics, block, weights, ranker).T

    rows = jax.lax.map(of_block, starts)
    rows = rows.reshape(-1, rows.shape[-1])
    return jnp.concatenate([rows[:last_start], rows[-width:]]).T


def _of_block(statistics: Statistics, values: Numeric, weights: Numeric, ranker: type) -> Numeric:
    """The statistics of one block, with NaN for a coordinate that has a draw that is not finite."""
    xp = namespace(values)
    if weights is not None:  # a draw with no weight may hold anything, so it is replaced
        heaviest = values.reshape(len(values), -1)[:, weights.argmax(), None, None]
        values = xp.where(weights[None] > 0, values, heaviest)
    block = DrawBlock(values, weights, ranker)
    least, greatest = block.extremes
    is_finite = xp.isfinite(least) & xp.isfinite(greatest)
    if xp is np and not is_finite.all():
        block = DrawBlock(np.where(is_finite[:, None, None], values, 0), weights, ranker)
    return xp.where(is_finite[None], xp.stack(statistics(block)), np.nan)

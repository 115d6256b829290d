"""Statistics of a few coordinates at a time, so that the work stays in the processor's cache."""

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
from hmckit.diagnostics import estimators
from hmckit.diagnostics.batches import NUM_BATCHES
from hmckit.diagnostics.checks import is_traced
from hmckit.diagnostics.estimators import center, mean_product, mean_square, split
from hmckit.diagnostics.ranks import ExactRanks, SketchedRanks
from hmckit.diagnostics.reductions import extremes, means
from hmckit.trees import leaf_name, namespace

BLOCK_SIZE = 2**16  # values in a block on the host, unless one coordinate has more
_TEMPORARY_BYTES = 64 * BLOCK_SIZE
_MAX_THREADS = 4  # each needs several megabytes
_DEVICE_BLOCKS = 32  # a block's temporaries then take no more room than the draws, even under vmap
MIN_DRAWS = 8  # four in each half of a chain
PROBABILITIES = np.array([0.05, 0.5, 0.95])


class _Cached:
    """Like `functools.cached_property`, whose lock in Python 3.11 lets only one thread work."""

    def __init__(self, compute: Callable[[Any], Any]):
        self.compute = compute

    def __get__(self, block: Any, owner: type) -> Any:
        if block is None:
            return self
        return vars(block).setdefault(self.compute.__name__, self.compute(block))


class DrawBlock:
    """Finite NumPy or JAX draws shaped (coordinate, chain, draw). Its statistics share one sort.

    Weights, if any, are shaped (chain, draw) and sum to 1. `ranker` is a class from `ranks`.
    """

    def __init__(self, values: Numeric, weights: Numeric, ranker: type) -> None:
        self.values = values
        self.weights = weights
        self.ranker = ranker
        self.xp = namespace(values)
        self.rows = values.reshape(len(values), -1)
        self.too_short = values.shape[-1] < MIN_DRAWS
        self.undefined = np.full(len(values), np.nan, values.dtype)

    def average(self, values: Numeric) -> Numeric:
        """The weighted mean over chains and draws."""
        if self.weights is None:
            return values.mean(axis=(1, 2))
        return mean_product(values, self.weights[None]) * self.weights.size

    @_Cached
    def extremes(self) -> tuple[Numeric, Numeric]:
        return extremes(self.rows)

    @_Cached
    def standardized(self) -> tuple[Numeric, Numeric, Numeric]:
        """The mean, a unit, and the deviations in that unit: safe to square at any magnitude."""
        unit = self.xp.maximum(self.extremes[1] - self.extremes[0], np.finfo(self.rows.dtype).tiny)
        deviations = self.values - self.values[:, :1, :1]
        deviations /= unit[:, None, None]
        offset = self.average(deviations)
        deviations -= offset[:, None, None]
        return self.rows[:, 0] + unit * offset, unit, deviations

    @_Cached
    def mean_and_sd(self) -> tuple[Numeric, Numeric]:
        mean, unit, deviations = self.standardized
        if self.weights is None:
            variance = mean_square(deviations) / (1 - 1 / self.rows.shape[1])
        else:
            variance = self.average(deviations**2) / (1 - (self.weights**2).sum())
        return mean, unit * variance**0.5

    @_Cached
    def ranks(self) -> Any:
        """Of the draws in the split chains."""
        weights = None if self.weights is None else split(self.weights)
        return self.ranker(split(self.values).reshape(len(self.values), -1), weights)

    @_Cached
    def scores(self) -> Numeric:
        """The split chains, rank-normalised."""
        return self.ranks.scores().reshape(len(self.values), 2 * self.values.shape[1], -1)

    @_Cached
    def quantiles(self) -> Numeric:
        """The 5%, 50% and 95% points, shaped (3, coordinate)."""
        ranks = self.ranker(self.rows, self.weights) if self.values.shape[-1] % 2 else self.ranks
        return ranks.quantiles(PROBABILITIES)

    def _ess(self, halves: Numeric) -> Numeric:
        if self.weights is None:
            return estimators.effective_size(halves)
        return estimators.weighted_effective_size(halves, split(self.weights))

    def ess_mean(self) -> Numeric:
        return self.undefined if self.too_short else self._ess(split(self.standardized[2]))

    def ess_bulk(self) -> Numeric:
        return self.undefined if self.too_short else self._ess(self.scores)

    def ess_tail(self) -> Numeric:
        return self.undefined if self.too_short else self._least_ess(self._in_tails())

    def least_ess(self) -> Numeric:
        """The lesser of the bulk and tail ESS."""
        if self.too_short:
            return self.undefined
        return self._least_ess([self.scores, *self._in_tails()])

    def _in_tails(self) -> list[Numeric]:
        halves = split(self.values)
        return [(halves <= self.quantiles[i, :, None, None]).astype(halves.dtype) for i in (0, 2)]

    def _least_ess(self, halves: list[Numeric]) -> Numeric:
        sizes = self._ess(self.xp.concatenate(halves)).reshape(len(halves), -1)
        return functools.reduce(self.xp.fmin, sizes)  # in discrete draws, one may be constant

    def mcse(self) -> Numeric:
        return self.mean_and_sd[1] / self.ess_mean() ** 0.5

    def rhat(self) -> Numeric:
        if self.too_short:
            return self.undefined
        folded = self.ranks.folded_scores().reshape(self.scores.shape)
        both = estimators.scale_reduction(self.xp.concatenate([self.scores, folded]))
        return self.xp.fmax(*both.reshape(2, -1))

    def sd_error(self) -> Numeric:
        """The sd's Monte Carlo error over the sd: half that of the variance, by batch means."""
        length = self.rows.shape[1] // NUM_BATCHES
        if length == 0:
            return self.undefined
        squares = self.standardized[2] ** 2
        weights = self.xp.ones_like(squares) if self.weights is None else self.weights[None]

        def in_batches(values: Numeric) -> Numeric:
            rows = self.xp.broadcast_to(values, squares.shape).reshape(self.rows.shape)
            return rows[:, : NUM_BATCHES * length].reshape(-1, NUM_BATCHES, length)

        parts, mass = means(in_batches(squares * weights), in_batches(weights))
        variance, total = means(parts, mass)
        errors = parts / variance[:, None] - mass / total[:, None]
        return ((errors**2).mean(axis=1) / (NUM_BATCHES - 1)) ** 0.5 / 2

    def tail_index(self) -> Numeric:
        """The Pareto k of the distances from the mean. It ignores any weights."""
        return estimators.tail_index(abs(self.standardized[2]).reshape(self.rows.shape))

    def nested_rhat(self, num_superchains: int) -> Numeric:
        """Of as many chains as divide evenly."""

        def variance(deviations: Numeric) -> Numeric:
            count = deviations.shape[-1]
            return mean_square(deviations) * count / max(count - 1, 1)

        chains = self.standardized[2][
            :, : self.values.shape[1] // num_superchains * num_superchains
        ]
        if chains[0].size == num_superchains:
            return self.undefined
        locations, within_chains = center(chains)
        supermeans, between_chains = center(locations.reshape(len(chains), num_superchains, -1))
        within = variance(within_chains) + variance(between_chains)
        return (1 + supermeans.var(axis=1, ddof=1) / within) ** 0.5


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

    The leaves share their axes of chains and draws. With `sketch`, the ranks are rough. On the
    host, `only` is a mask of the coordinates to measure.
    """
    size = sum(math.prod(x.shape[2:]) for x in leaves)
    total = math.prod(leaves[0].shape[:2])
    chosen = np.arange(size) if only is None else np.flatnonzero(only)
    size = len(chosen)
    if size * total == 0:
        return np.full((count, size), np.nan)
    ranker = SketchedRanks if sketch else ExactRanks
    if is_traced(leaves, weights):
        return _on_device(statistics, leaves, weights, ranker)
    results = np.full((count, size), np.nan)
    step = max(BLOCK_SIZE // total, 1)
    if weights is not None and not np.isfinite(weights).all():
        return results

    dtype = np.result_type(np.float32, *{x.dtype for x in leaves}) if sketch else float
    _keep_pages()

    def fill(start: int) -> None:
        part = slice(start, start + step)
        with np.errstate(all="ignore"):
            results[:, part] = _of_block(
                statistics, columns(leaves, chosen[part], dtype), weights, ranker
            )

    starts = range(0, size, step)
    if len(starts) < 4:
        list(map(fill, starts))
    else:  # NumPy sorts and transforms without the interpreter's lock
        with ThreadPoolExecutor(min(os.cpu_count() or 1, _MAX_THREADS)) as pool:
            list(pool.map(fill, starts))
    return results


@functools.cache
def _keep_pages() -> None:
    """Until it has freed one larger array, glibc gives each block's temporaries back to the
    system, and faulting them in again takes longer than the arithmetic.
    """
    np.empty(_TEMPORARY_BYTES, np.uint8)


def columns(leaves: Sequence[Numeric], index: Numeric, dtype: Any = float) -> Numeric:
    """Some coordinates of the draws, as floats shaped (coordinate, chain, draw)."""
    if namespace(leaves, index) is jnp:
        return _by_coordinate(leaves)[index]
    values = np.empty((len(index), *leaves[0].shape[:2]), dtype)
    start = 0
    for leaf in leaves:
        stop = start + math.prod(leaf.shape[2:])
        if (here := (start <= index) & (index < stop)).any():
            # Indexing copies just these, where a reshape might copy the whole input.
            where = np.unravel_index(index[here] - start, (*leaf.shape[2:], 1))
            values[here] = leaf[..., None].transpose(*range(2, leaf.ndim + 1), 0, 1)[where]
        start = stop
    return values


def _by_coordinate(leaves: Sequence[Numeric]) -> jax.Array:
    floats = [x.dtype if jnp.issubdtype(x.dtype, jnp.floating) else float for x in leaves]
    dtype = max(map(jnp.result_type, [np.float32, *floats]), key=lambda t: t.itemsize)
    flat = [x.reshape(*x.shape[:2], math.prod(x.shape[2:])).astype(dtype) for x in leaves]
    return jnp.concatenate([jnp.moveaxis(x, 2, 0) for x in flat])


def _on_device(
    statistics: Statistics, leaves: Sequence[Numeric], weights: Numeric, ranker: type
) -> jax.Array:
    values = _by_coordinate(leaves)
    weights = None if weights is None else jnp.asarray(weights, values.dtype)
    size = len(values)
    step = math.ceil(len(values) / _DEVICE_BLOCKS)
    # The last block overlaps the one before it, so that one body compiles.
    starts = np.minimum(np.arange(0, size, step), size - step)

    def of_block(start: jax.Array) -> jax.Array:
        block = jax.lax.dynamic_slice_in_dim(values, start, step)
        return _of_block(statistics, block, weights, ranker).T

    rows = jax.lax.map(of_block, starts)
    rows = rows.reshape(-1, rows.shape[-1])
    return jnp.concatenate([rows[: size - step], rows[-step:]]).T


def _of_block(statistics: Statistics, values: Numeric, weights: Numeric, ranker: type) -> Numeric:
    xp = namespace(values)
    if weights is not None:  # a weightless draw may hold anything
        heaviest = values.reshape(len(values), -1)[:, weights.argmax(), None, None]
        values = xp.where(weights[None] > 0, values, heaviest)
    block = DrawBlock(values, weights, ranker)
    finite = xp.isfinite(block.extremes[0]) & xp.isfinite(block.extremes[1])
    if xp is np and not finite.all():
        block = DrawBlock(np.where(finite[:, None, None], values, 0), weights, ranker)
    return xp.where(finite[None], xp.stack(statistics(block)), np.nan)

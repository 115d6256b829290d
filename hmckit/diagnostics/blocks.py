"""Statistics of a few coordinates at a time, so that the work stays in the processor's cache."""

import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from hmckit.base import Numeric
from hmckit.diagnostics import estimators
from hmckit.diagnostics.estimators import split
from hmckit.trees import leaf_name

BLOCK_SIZE = 2**16  # values in a block, unless one coordinate has more
_MAX_THREADS = 4  # each needs several megabytes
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


class Block:
    """Finite draws shaped (coordinate, chain, draw). Its statistics share one sort.

    Weights, if any, are shaped (chain, draw) and sum to 1.
    """

    def __init__(self, values: np.ndarray, weights: np.ndarray | None) -> None:
        self.values, self.weights = values, weights
        self.rows = values.reshape(len(values), -1)
        self.too_short = values.shape[-1] < MIN_DRAWS
        self.undefined = np.full(len(values), np.nan)

    def standardized(self) -> tuple[np.ndarray, np.ndarray]:
        """A scale, and the draws less the first in that unit: safe to square at any magnitude."""
        shifted = self.values - self.values[:, :1, :1]
        scale = np.maximum(np.ptp(self.rows, axis=1), np.finfo(float).tiny)
        shifted /= scale[:, None, None]
        return scale, shifted

    @_Cached
    def mean_and_sd(self) -> tuple[np.ndarray, np.ndarray]:
        scale, shifted = self.standardized()
        size = self.rows.shape[1]
        rows = shifted.reshape(-1, size)
        weights = np.full(size, 1 / size) if self.weights is None else self.weights.ravel()
        mean = np.einsum("in,n->i", rows, weights)
        rows -= mean[:, None]
        variance = np.einsum("in,in,n->i", rows, rows, weights) / (1 - np.sum(weights**2))
        return self.rows[:, 0] + scale * mean, scale * np.sqrt(variance)

    @_Cached
    def sorted_halves(self) -> tuple[np.ndarray, np.ndarray]:
        """Each coordinate's split draws in ascending order, and that order."""
        return _sort(split(self.values).reshape(len(self.values), -1))

    @_Cached
    def scores(self) -> np.ndarray:
        """The split chains, rank-normalised."""
        scores = estimators.normal_scores(*self.sorted_halves)
        return scores.reshape(len(scores), 2 * self.values.shape[1], -1)

    @_Cached
    def quantiles(self) -> np.ndarray:
        """The 5%, 50% and 95% points, shaped (3, coordinate)."""
        ascending, order = _sort(self.rows) if self.values.shape[-1] % 2 else self.sorted_halves
        if self.weights is not None:
            mass = self.weights.ravel()[order].cumsum(axis=1)
            rows = np.arange(len(mass))
            return np.stack([ascending[rows, (mass < p).sum(axis=1)] for p in PROBABILITIES])
        index = PROBABILITIES * (ascending.shape[1] - 1)
        below, above = (ascending[:, f(index).astype(int)] for f in (np.floor, np.ceil))
        return (below + (above - below) * (index % 1)).T

    def _ess(self, halves: np.ndarray) -> np.ndarray:
        if self.weights is None:
            return estimators.effective_size(halves)
        return estimators.weighted_effective_size(halves, split(self.weights))

    def ess_mean(self) -> np.ndarray:
        return self.undefined if self.too_short else self._ess(split(self.standardized()[1]))

    def ess_bulk(self) -> np.ndarray:
        return self.undefined if self.too_short else self._ess(self.scores)

    def ess_tail(self) -> np.ndarray:
        if self.too_short:
            return self.undefined
        low, high = (self._ess(split(self.values <= q[:, None, None])) for q in self.quantiles[::2])
        return np.fmin(low, high)  # in discrete draws, one indicator may be constant

    def mcse(self) -> np.ndarray:
        return self.mean_and_sd[1] / np.sqrt(self.ess_mean())

    def rhat(self) -> np.ndarray:
        if self.too_short:
            return self.undefined
        ascending, order = self.sorted_halves
        middle = ascending.shape[1] // 2
        median = ascending[:, middle - 1 : middle + 1].mean(axis=1, keepdims=True)
        # The distances fall and then rise, so a stable sort has only to merge two runs.
        distances, merged = _sort(np.abs(ascending - median), stable=True)
        merged = np.take_along_axis(order, merged, axis=1)
        folded = estimators.normal_scores(distances, merged).reshape(self.scores.shape)
        return np.fmax(estimators.scale_reduction(self.scores), estimators.scale_reduction(folded))


def _sort(rows: np.ndarray, stable: bool = False) -> tuple[np.ndarray, np.ndarray]:
    order = np.argsort(rows, axis=1, stable=stable)
    return np.take_along_axis(rows, order, axis=1), order


def as_draws(path: tuple[Any, ...], leaf: Numeric) -> np.ndarray:
    """A leaf as a NumPy array, checked to be real and shaped (chain, draw, ...)."""
    draws = np.asarray(leaf)
    if not np.can_cast(draws.dtype, np.float64, "same_kind"):
        raise TypeError(f"draws must be real, but {leaf_name(path)} has dtype {draws.dtype}.")
    if draws.ndim < 2:
        raise ValueError(
            f"draws must be arrays shaped (chain, draw, ...), but {leaf_name(path)} has shape "
            f"{draws.shape}. For a single chain, add an axis with draws[None]."
        )
    return draws


def map_blocks(
    statistics: Callable[[Block], Sequence[np.ndarray]],
    count: int,
    draws: np.ndarray,
    weights: np.ndarray | None = None,
) -> np.ndarray:
    """Statistics shaped (count, coordinate), with NaN where a draw is not finite."""
    size, total = math.prod(draws.shape[2:]), math.prod(draws.shape[:2])
    results = np.full((count, size), np.nan)
    if total == 0:
        return results
    by_coordinate = np.moveaxis(draws[..., None], (0, 1), (-2, -1))
    step = max(BLOCK_SIZE // total, 1)

    def fill(start: int) -> None:
        # Indexing copies just the block, where a reshape might copy the whole input.
        index = np.arange(start, min(start + step, size))
        where = np.unravel_index(index, by_coordinate.shape[:-2])
        values = np.ascontiguousarray(by_coordinate[where], np.float64)
        if weights is not None and not weights.all():  # a weightless draw may hold anything
            heaviest = values.reshape(len(index), 1, -1)[..., weights.argmax(), None]
            values = np.where(weights > 0, values, heaviest)
        finite = np.isfinite(values).all(axis=(1, 2))
        values[~finite] = 0
        with np.errstate(all="ignore"):
            results[:, index] = np.where(finite, statistics(Block(values, weights)), np.nan)

    starts = range(0, size, step)
    if len(starts) < 4:
        list(map(fill, starts))
    else:  # NumPy sorts and transforms without the interpreter's lock
        with ThreadPoolExecutor(min(os.cpu_count() or 1, _MAX_THREADS)) as pool:
            list(pool.map(fill, starts))
    return results

"""Three ways to rank rows of draws: on the host, on a device, and roughly but with no long sort.

Each gives the draws' normal scores, those of their distances from the median, and
quantiles. Tied draws share their average rank.
"""

import functools
from statistics import NormalDist  # far quicker to import than SciPy

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hmckit.base import Numeric
from hmckit.trees import namespace

# XLA sorts slowly on a CPU. So many draws place a 5% quantile to within about 1.4%.
_SKETCH_SIZE = 256
_KNOTS = np.array([NormalDist().cdf(z) for z in np.linspace(-2.5, 2.5, 9)])  # even in the score


class HostRanks:
    """Exact ranks in NumPy, from one sort. Weights, if any, bear on the quantiles alone."""

    def __init__(self, rows: np.ndarray, weights: np.ndarray | None) -> None:
        self.weights = weights
        self.ascending, self.order = _host_sort(rows)

    def scores(self) -> np.ndarray:
        return _host_scores(self.ascending, self.order)

    def folded_scores(self) -> np.ndarray:
        def outward(rows: np.ndarray) -> np.ndarray:
            half = rows.shape[1] // 2
            return np.concatenate([rows[:, :half][:, ::-1], rows[:, half:]], axis=1)

        # From the middle outward the distances rise, so a stable sort has only to merge two runs.
        distances = abs(outward(self.ascending) - _median(self.ascending))
        merged = _stable_order(distances)
        return _host_scores(distances.take(merged), outward(self.order).take(merged))

    def quantiles(self, probabilities: np.ndarray) -> np.ndarray:
        if self.weights is None:
            return _interpolate(self.ascending, probabilities)
        mass = self.weights.ravel()[self.order % self.weights.size].cumsum(axis=1)
        rows = np.arange(len(mass))
        return np.stack([self.ascending[rows, (mass < p).sum(axis=1)] for p in probabilities])


class DeviceRanks:
    """Exact ranks in JAX, of draws with no weights."""

    def __init__(self, rows: Array, weights: None = None) -> None:
        self.rows = rows
        self.places = jax.lax.broadcasted_iota(np.int32, rows.shape, 1)
        self.ascending, self.order = jax.lax.sort((rows, self.places), is_stable=False)

    def scores(self) -> Array:
        size = self.rows.shape[1]
        rises = self.ascending[:, 1:] != self.ascending[:, :-1]
        begins, ends = (jnp.pad(rises, ((0, 0), pad)) for pad in [(1, 0), (0, 1)])
        first = jax.lax.cummax(jnp.where(begins, self.places, 0), axis=1)
        last = jax.lax.cummin(jnp.where(ends, self.places, size - 1), axis=1, reverse=True)
        in_order = jnp.asarray(_score_table(size), self.rows.dtype)[first + last]
        return jnp.put_along_axis(in_order, self.order, in_order, axis=1, inplace=False)

    def folded_scores(self) -> Array:
        # Far from zero, float32 could not hold the point halfway between two draws.
        middle = self.ascending[:, self.rows.shape[1] // 2, None]
        return DeviceRanks(abs(self.rows - middle - _median(self.ascending - middle))).scores()

    def quantiles(self, probabilities: np.ndarray) -> Array:
        return _interpolate(self.ascending, probabilities)


class SketchedRanks:
    """Rough ranks, interpolated between the quantiles of a few draws that are taken by weight.

    The diagnostics hold for any bounded and rising function of the draws. This one is so near the
    normal score that they move by a few percent.
    """

    def __init__(self, rows: Numeric, weights: Numeric) -> None:
        xp, size = namespace(rows), rows.shape[1]
        grid = (np.arange(min(size, _SKETCH_SIZE)) + 0.5) / min(size, _SKETCH_SIZE)
        chosen: Numeric = (grid * size).astype(int)
        if weights is not None:
            mass = weights.ravel().cumsum()
            chosen = (mass[None] < grid.astype(mass.dtype)[:, None] * mass[-1]).sum(axis=1)
        self.rows, self.ascending = rows, xp.sort(rows[:, chosen], axis=1, stable=False)
        self._scores = _ramps(rows, self.ascending)

    def scores(self) -> Numeric:
        return self._scores

    def folded_scores(self) -> Numeric:
        return abs(self._scores)

    def quantiles(self, probabilities: np.ndarray) -> Numeric:
        return _interpolate(self.ascending, probabilities)


def _median(ascending: Numeric) -> Numeric:
    size = ascending.shape[1]
    return ascending[:, (size - 1) // 2 : size // 2 + 1].mean(axis=1, keepdims=True)


def _interpolate(ascending: Numeric, probabilities: np.ndarray) -> Numeric:
    """Quantiles of sorted rows, shaped (probability, row)."""
    index = probabilities * (ascending.shape[1] - 1)
    below, above = (ascending[:, f(index).astype(int)] for f in (np.floor, np.ceil))
    return (below + (above - below) * (index % 1).astype(ascending.dtype)[None]).T


def _ramps(rows: Numeric, ascending: Numeric) -> Numeric:
    """A broken line that rises by 1 from knot to knot, and is 0 at the median."""
    xp = namespace(rows)
    knots = ascending[:, (_KNOTS * ascending.shape[1]).astype(int)]
    middles = (knots[:, 1:] + knots[:, :-1]) / 2
    slopes = 1 / xp.maximum(xp.diff(knots, axis=1), xp.finfo(rows.dtype).tiny)
    total = xp.zeros_like(rows)
    for k in range(len(_KNOTS) - 1):
        total += xp.clip((rows - middles[:, k : k + 1]) * slopes[:, k : k + 1], -0.5, 0.5)
    return total


def _stable_order(rows: np.ndarray) -> np.ndarray:
    """The order of each row, as flat indices, which are the quickest to take."""
    order = np.argsort(rows, axis=1, stable=True)
    order += rows.shape[1] * np.arange(len(rows))[:, None]
    return order


def _host_sort(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows in ascending order, and the flat indices that the values came from.

    NumPy sorts 16-bit integers by radix, in linear time, and two such passes sort a float32.
    """
    bits = rows.astype(np.float32).view(np.int32)
    keys = bits ^ ((bits >> 31) | np.int32(-(2**31)))  # unsigned, these rise with the floats
    order = _stable_order(keys.astype(np.uint16))
    order = order.take(_stable_order((keys >> 16).astype(np.uint16).take(order)))
    ascending = rows.take(order)
    # Values that round to one float32 may be out of order, which a stable sort mends quickly.
    for i in np.flatnonzero((ascending[:, 1:] < ascending[:, :-1]).any(axis=1)):
        mended = ascending[i].argsort(stable=True)
        ascending[i], order[i] = ascending[i, mended], order[i, mended]
    return ascending, order


def _host_scores(ascending: np.ndarray, order: np.ndarray) -> np.ndarray:
    """The normal quantile of each value's rank, given sorted rows and their flat indices."""
    size = ascending.shape[1]
    table = _score_table(size)
    in_order = np.tile(table[::2], len(ascending))
    repeats = np.zeros(ascending.shape, bool)
    np.equal(ascending[:, 1:], ascending[:, :-1], out=repeats[:, 1:])
    (tied,) = repeats.ravel().nonzero()  # every rejected move makes a tie
    if tied.size:
        (runs,) = (np.diff(tied, prepend=-1) > 1).nonzero()
        first, extra = tied[runs] - 1, np.diff(runs, append=tied.size)
        in_order[first] = shared = table[2 * (first % size) + extra]
        in_order[tied] = np.repeat(shared, extra)
    scores = np.empty(ascending.size)
    scores[order.ravel()] = in_order
    return scores.reshape(ascending.shape)


@functools.lru_cache(maxsize=1)
def _score_table(size: int) -> np.ndarray:
    """Blom's normal scores for the ranks 1, 1.5, 2, ..., size."""
    probabilities = (np.arange(size - 1) / 2 + 5 / 8) / (size + 1 / 4)
    lower = np.fromiter(map(NormalDist().inv_cdf, probabilities.data), float, size - 1)
    return np.concatenate([lower, [0.0], -lower[::-1]])

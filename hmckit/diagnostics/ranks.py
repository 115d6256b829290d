"""Two ways to rank rows of draws, in NumPy or JAX: exactly, and roughly but with no long sort.

Each gives the draws' normal scores, those of their distances from the median, and quantiles. Tied
draws share their average rank.
"""

import functools
from statistics import NormalDist  # far quicker to import than SciPy

import jax
import numpy as np

from hmckit.base import Numeric
from hmckit.trees import namespace

# XLA sorts slowly on a CPU. So many draws place a 5% quantile to within about 1.4%.
_SKETCH_SIZE = 256
_KNOTS = np.array([NormalDist().cdf(z) for z in np.linspace(-2.4, 2.4, 5)])  # even in the score


class ExactRanks:
    """Ranks from one sort. Weights, if any, bear on the quantiles alone."""

    def __init__(self, rows: Numeric, weights: Numeric = None) -> None:
        self.xp = namespace(rows)
        self.rows = rows
        self.weights = weights
        self.order = rows.argsort(axis=1, stable=False)
        self.ascending = self.xp.take_along_axis(rows, self.order, axis=1)

    def scores(self) -> Numeric:
        xp = self.xp
        size = self.rows.shape[1]
        running_maximum = np.maximum.accumulate if xp is np else jax.lax.cummax

        def first_of_tie(rises: Numeric) -> Numeric:
            places = xp.pad(rises, ((0, 0), (1, 0))) * np.arange(size, dtype=np.int32)[None]
            return running_maximum(places, axis=1)

        rises = self.ascending[:, 1:] != self.ascending[:, :-1]  # every rejected move makes a tie
        first = first_of_tie(rises)
        last = size - 1 - first_of_tie(rises[:, ::-1])[:, ::-1]
        in_order = xp.asarray(_score_table(size), self.rows.dtype)[first + last]
        if xp is not np:
            return xp.put_along_axis(in_order, self.order, in_order, axis=1, inplace=False)
        scores = np.empty_like(in_order)
        np.put_along_axis(scores, self.order, in_order, axis=1)
        return scores

    def folded_scores(self) -> Numeric:
        # Far from zero, float32 could not hold the point halfway between two draws.
        middle = 0 if self.xp is np else self.ascending[:, self.rows.shape[1] // 2, None]
        return ExactRanks(abs(self.rows - middle - _median(self.ascending - middle))).scores()

    def quantiles(self, probabilities: np.ndarray) -> Numeric:
        if self.weights is None:
            return _interpolate(self.ascending, probabilities)
        mass = self.weights.ravel()[self.order].cumsum(axis=1)
        rows = np.arange(len(mass))
        return self.xp.stack([self.ascending[rows, (mass < p).sum(axis=1)] for p in probabilities])


class SketchedRanks:
    """Rough ranks, interpolated between the quantiles of a few draws that are taken by weight.

    The diagnostics hold for any bounded and rising function of the draws. This one is so near the
    normal score that they move by a few percent.
    """

    def __init__(self, rows: Numeric, weights: Numeric) -> None:
        xp = namespace(rows)
        size = rows.shape[1]
        grid = (np.arange(min(size, _SKETCH_SIZE)) + 0.5) / min(size, _SKETCH_SIZE)
        chosen: Numeric = (grid * size).astype(int)
        if weights is not None:
            mass = weights.ravel().cumsum()
            chosen = (mass[None] < grid.astype(mass.dtype)[:, None] * mass[-1]).sum(axis=1)
        self.rows = rows
        self.ascending = xp.sort(rows[:, chosen], axis=1, stable=False)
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
        total += ((rows - middles[:, k : k + 1]) * slopes[:, k : k + 1]).clip(-0.5, 0.5)
    return total


@functools.lru_cache(maxsize=1)
def _score_table(size: int) -> np.ndarray:
    """Blom's normal scores for the ranks 1, 1.5, 2, ..., size."""
    probabilities = (np.arange(size - 1) / 2 + 5 / 8) / (size + 1 / 4)
    lower = np.fromiter(map(NormalDist().inv_cdf, probabilities.data), float, size - 1)
    return np.concatenate([lower, [0.0], -lower[::-1]])

"""Two ways to rank rows of draws, in NumPy or JAX: exactly, and roughly but with no long sort.

A draw's normal score is the standard normal quantile of its rank, and its folded score is that of
its distance from the median. Each class gives both, and quantiles. Tied draws share their average
rank.
"""

import functools
from statistics import NormalDist  # far quicker to import than SciPy

import jax
import numpy as np

from hmckit.base import Numeric
from hmckit.trees import namespace

# XLA sorts slowly on a CPU. So many draws place a 5% quantile to within about 1.4%.
_SKETCH_SIZE = 256
# The probabilities at which a rough score bends. Their normal scores are evenly spaced.
_KNOTS = np.array([NormalDist().cdf(z) for z in np.linspace(-2.4, 2.4, 5)])


class ExactRanks:
    """Ranks from one sort. Weights, if any, bear on the quantiles alone."""

    def __init__(self, rows: Numeric, weights: Numeric = None) -> None:
        self.xp = namespace(rows)
        self.rows = rows
        self.weights = weights
        self.order = rows.argsort(axis=1, stable=False)
        self.ascending = self.xp.take_along_axis(rows, self.order, axis=1)

    def scores(self) -> Numeric:
        """The normal score of each draw, in the rows' own order."""
        xp = self.xp
        size = self.rows.shape[1]
        running_maximum = np.maximum.accumulate if xp is np else jax.lax.cummax

        def first_of_tie(changes: Numeric) -> Numeric:
            """For each place in sorted order, the place where its run of equal values begins."""
            begins_run = xp.pad(changes, ((0, 0), (1, 0)))
            places = xp.where(begins_run, np.arange(size, dtype=np.int32)[None], 0)
            return running_maximum(places, axis=1)

        changes = self.ascending[:, 1:] != self.ascending[:, :-1]  # every rejected move makes a tie
        first = first_of_tie(changes)
        last = size - 1 - first_of_tie(changes[:, ::-1])[:, ::-1]
        # The table has an entry for each half rank, so `first + last` looks up the average rank.
        in_order = xp.asarray(_score_table(size), self.rows.dtype)[first + last]
        if xp is not np:
            return xp.put_along_axis(in_order, self.order, in_order, axis=1, inplace=False)
        scores = np.empty_like(in_order)
        np.put_along_axis(scores, self.order, in_order, axis=1)
        return scores

    def folded_scores(self) -> Numeric:
        """The normal score of each draw's distance from the median."""
        # Far from zero, float32 could not hold the point halfway between two draws. So JAX first
        # shifts the draws by a middle one. NumPy ranks exactly only in float64.
        shift = 0 if self.xp is np else self.ascending[:, self.rows.shape[1] // 2, None]
        median = _median(self.ascending - shift)
        return ExactRanks(abs(self.rows - shift - median)).scores()

    def quantiles(self, probabilities: np.ndarray) -> Numeric:
        """The quantiles, shaped (probability, row)."""
        if self.weights is None:
            return _interpolate(self.ascending, probabilities)
        mass_below = self.weights.ravel()[self.order].cumsum(axis=1)
        rows = np.arange(len(mass_below))
        places = [(mass_below < probability).sum(axis=1) for probability in probabilities]
        return self.xp.stack([self.ascending[rows, place] for place in places])


class SketchedRanks:
    """Rough ranks, interpolated between the quantiles of a sketch: a few draws taken by weight.

    The diagnostics hold for any bounded and rising function of the draws. This one is so near the
    normal score that they differ by only a few percent. Its methods are those of `ExactRanks`.
    """

    def __init__(self, rows: Numeric, weights: Numeric) -> None:
        xp = namespace(rows)
        size = rows.shape[1]
        sketch_size = min(size, _SKETCH_SIZE)
        fractions = (np.arange(sketch_size) + 0.5) / sketch_size
        if weights is None:
            chosen: Numeric = (fractions * size).astype(int)
        else:  # the draws at which the running sum of the weights passes each fraction
            mass = weights.ravel().cumsum()
            levels = fractions.astype(mass.dtype) * mass[-1]
            chosen = (mass[None] < levels[:, None]).sum(axis=1)
        self.rows = rows
        self.ascending = xp.sort(rows[:, chosen], axis=1, stable=False)
        self._scores = _rough_scores(rows, self.ascending)

    def scores(self) -> Numeric:
        return self._scores

    def folded_scores(self) -> Numeric:
        return abs(self._scores)

    def quantiles(self, probabilities: np.ndarray) -> Numeric:
        return _interpolate(self.ascending, probabilities)


def _median(ascending: Numeric) -> Numeric:
    """The median of each sorted row, shaped (row, 1)."""
    size = ascending.shape[1]
    middle = slice((size - 1) // 2, size // 2 + 1)  # one draw or two
    return ascending[:, middle].mean(axis=1, keepdims=True)


def _interpolate(ascending: Numeric, probabilities: np.ndarray) -> Numeric:
    """Quantiles of sorted rows, shaped (probability, row)."""
    index = probabilities * (ascending.shape[1] - 1)
    below = ascending[:, np.floor(index).astype(int)]
    above = ascending[:, np.ceil(index).astype(int)]
    fraction = (index % 1).astype(ascending.dtype)[None]
    return (below + (above - below) * fraction).T


def _rough_scores(rows: Numeric, ascending: Numeric) -> Numeric:
    """A piecewise linear function of each draw, which is 0 at the median.

    It rises by 1 from each knot to the next, and is flat beyond them.
    """
    xp = namespace(rows)
    knots = ascending[:, (_KNOTS * ascending.shape[1]).astype(int)]
    middles = (knots[:, 1:] + knots[:, :-1]) / 2
    slopes = 1 / xp.maximum(xp.diff(knots, axis=1), xp.finfo(rows.dtype).tiny)
    total = xp.zeros_like(rows)
    for k in range(len(_KNOTS) - 1):
        line = (rows - middles[:, k, None]) * slopes[:, k, None]
        total += line.clip(-0.5, 0.5)
    return total


@functools.lru_cache(maxsize=1)
def _score_table(size: int) -> np.ndarray:
    """Blom's normal scores for the ranks 1, 1.5, 2, ..., size."""
    lower_ranks = 1 + np.arange(size - 1) / 2
    probabilities = (lower_ranks - 3 / 8) / (size + 1 / 4)
    lower = np.fromiter(map(NormalDist().inv_cdf, probabilities.data), float, size - 1)
    return np.concatenate([lower, [0.0], -lower[::-1]])  # the scores are symmetric

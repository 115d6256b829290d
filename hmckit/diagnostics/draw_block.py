"""The statistics of the draws of a few coordinates, in NumPy or JAX."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hmckit.base import Numeric
from hmckit.diagnostics import estimators
from hmckit.diagnostics.batches import NUM_BATCHES
from hmckit.diagnostics.estimators import center, mean_product, mean_square, split
from hmckit.diagnostics.reductions import extremes, means
from hmckit.trees import namespace

MIN_DRAWS = 8  # in a chain, since autocorrelations need four in each half of it
PROBABILITIES = np.array([0.05, 0.5, 0.95])  # of the quantiles


class _Cached:
    """Like `functools.cached_property`, whose lock in Python 3.11 lets only one thread work."""

    def __init__(self, compute: Callable[[Any], Any]):
        self.compute = compute

    def __get__(self, block: Any, owner: type) -> Any:
        if block is None:
            return self
        return vars(block).setdefault(self.compute.__name__, self.compute(block))


class Standardized(NamedTuple):
    """Draws as `mean + unit * deviations`. The deviations are at most 1, so safe to square."""

    mean: Numeric
    unit: Numeric
    deviations: Numeric


class DrawBlock:
    """Finite draws shaped (coordinate, chain, draw). Each statistic has one entry a coordinate.

    The statistics share their work, above all one sort. "Halves" are the chains, each split in two.

    Args:
        values: The draws.
        weights: Shaped (chain, draw) and summing to 1, or None if they are equal.
        ranker: One of the two classes in `ranks`.
    """

    def __init__(self, values: Numeric, weights: Numeric, ranker: type) -> None:
        self.values = values
        self.weights = weights
        self.ranker = ranker
        self.xp = namespace(values)
        self.size, self.num_chains, self.num_draws = values.shape
        self.rows = values.reshape(self.size, -1)  # all the chains' draws, end to end
        self.total_draws = self.num_chains * self.num_draws
        self.too_short = self.num_draws < MIN_DRAWS
        self.undefined = np.full(self.size, np.nan, values.dtype)

    def average(self, values: Numeric) -> Numeric:
        """The weighted mean over chains and draws."""
        if self.weights is None:
            return values.mean(axis=(1, 2))
        return mean_product(values, self.weights[None]) * self.weights.size

    @_Cached
    def extremes(self) -> tuple[Numeric, Numeric]:
        """The least and the greatest draw."""
        return extremes(self.rows)

    def span(self) -> Numeric:
        """The greatest draw less the least, among those that the ESS is computed from."""
        least, greatest = self.extremes
        if self.num_draws % 2 and not self.too_short:  # the halves leave out each middle draw
            least, greatest = extremes(split(self.values).reshape(self.size, -1))
        return greatest - least

    @_Cached
    def standardized(self) -> Standardized:
        least, greatest = self.extremes
        unit = self.xp.maximum(greatest - least, np.finfo(self.rows.dtype).tiny)
        deviations = self.values - self.values[:, :1, :1]  # so a large mean costs no precision
        deviations /= unit[:, None, None]
        offset = self.average(deviations)
        deviations -= offset[:, None, None]
        return Standardized(self.rows[:, 0] + unit * offset, unit, deviations)

    @_Cached
    def mean_and_sd(self) -> tuple[Numeric, Numeric]:
        mean, unit, deviations = self.standardized
        if self.weights is None:
            variance = mean_square(deviations) / (1 - 1 / self.total_draws)
        else:
            variance = self.average(deviations**2) / (1 - (self.weights**2).sum())
        return mean, unit * variance**0.5

    @_Cached
    def ranks(self) -> Any:
        """The ranks of the draws in the halves."""
        weights = None if self.weights is None else split(self.weights)
        return self.ranker(split(self.values).reshape(self.size, -1), weights)

    @_Cached
    def scores(self) -> Numeric:
        """The halves, with each draw replaced by the normal quantile of its rank."""
        return self.ranks.scores().reshape(self.size, 2 * self.num_chains, -1)

    @_Cached
    def quantiles(self) -> Numeric:
        """The 5%, 50% and 95% points, shaped (3, coordinate)."""
        if self.num_draws % 2:  # the halves leave out each middle draw
            return self.ranker(self.rows, self.weights).quantiles(PROBABILITIES)
        return self.ranks.quantiles(PROBABILITIES)

    def ess_mean(self) -> Numeric:
        return self.undefined if self.too_short else self._ess(split(self.standardized.deviations))

    def ess_bulk(self) -> Numeric:
        return self.undefined if self.too_short else self._ess(self.scores)

    def ess_tail(self) -> Numeric:
        return self.undefined if self.too_short else self._least_ess(self._tail_indicators())

    def least_ess(self) -> Numeric:
        """The lesser of the bulk and tail ESS."""
        if self.too_short:
            return self.undefined
        return self._least_ess([self.scores, *self._tail_indicators()])

    def ess_of_short_chains(self) -> Numeric:
        """The mean's ESS from the scatter of many chains' means, which needs no autocorrelation."""
        deviations = self.standardized.deviations
        weights = self.weights
        if weights is None:
            weights = np.full(deviations.shape[1:], 1 / self.total_draws, deviations.dtype)
        chain_errors = (deviations * weights[None]).sum(axis=2)  # each one's part in the mean's
        squared_error = (chain_errors**2).sum(axis=1) / (1 - 1 / self.num_chains)
        kish_size = 1 / (weights**2).sum()
        return self.xp.minimum(self.average(deviations**2) / squared_error, kish_size)

    def _ess(self, halves: Numeric) -> Numeric:
        if self.weights is None:
            return estimators.effective_size(halves)
        return estimators.weighted_effective_size(halves, split(self.weights))

    def _tail_indicators(self) -> list[Numeric]:
        """Whether each draw of the halves is at or below the 5% point, and the 95% point."""
        halves = split(self.values)
        low, _, high = self.quantiles
        return [(halves <= point[:, None, None]).astype(halves.dtype) for point in (low, high)]

    def _least_ess(self, series: list[Numeric]) -> Numeric:
        """The least ESS of some functions of the halves, which are measured in one pass."""
        sizes = self._ess(self.xp.concatenate(series)).reshape(len(series), -1)
        # `fmin` skips a NaN. For discrete draws, an indicator of a tail may be constant.
        return functools.reduce(self.xp.fmin, sizes)

    def mcse(self) -> Numeric:
        _, sd = self.mean_and_sd
        return sd / self.ess_mean() ** 0.5

    def rhat(self) -> Numeric:
        """The larger of the R-hats of the draws and of their distances from the median."""
        if self.too_short:
            return self.undefined
        folded = self.ranks.folded_scores().reshape(self.scores.shape)
        both = estimators.scale_reduction(self.xp.concatenate([self.scores, folded]))
        of_location, of_scale = both.reshape(2, -1)
        return self.xp.fmax(of_location, of_scale)

    def sd_error(self) -> Numeric:
        """The sd's Monte Carlo error over the sd: half that of the variance, by batch means."""
        batch_length = self.total_draws // NUM_BATCHES
        if batch_length == 0:
            return self.undefined
        squares = self.standardized.deviations**2
        weights = self.xp.ones_like(squares) if self.weights is None else self.weights[None]

        def in_batches(values: Numeric) -> Numeric:
            rows = self.xp.broadcast_to(values, squares.shape).reshape(self.rows.shape)
            return rows[:, : NUM_BATCHES * batch_length].reshape(-1, NUM_BATCHES, batch_length)

        # The variance is a ratio of two means, so its relative error is the difference of theirs.
        batch_squares, batch_weights = means(in_batches(squares * weights), in_batches(weights))
        all_squares, all_weights = means(batch_squares, batch_weights)
        errors = batch_squares / all_squares[:, None] - batch_weights / all_weights[:, None]
        variance_error = ((errors**2).mean(axis=1) / (NUM_BATCHES - 1)) ** 0.5
        return variance_error / 2

    def tail_index(self) -> Numeric:
        """The Pareto k of the distances from the mean. It ignores any weights."""
        return estimators.tail_index(abs(self.standardized.deviations).reshape(self.rows.shape))

    def nested_rhat(self, num_superchains: int) -> Numeric:
        """Nested R-hat, of as many chains as divide evenly among the superchains."""

        def variance(deviations: Numeric) -> Numeric:
            count = deviations.shape[-1]
            return mean_square(deviations) * count / max(count - 1, 1)

        group_size = self.num_chains // num_superchains
        if group_size * self.num_draws == 1:
            return self.undefined
        chains = self.standardized.deviations[:, : group_size * num_superchains]
        chain_means, within_chains = center(chains)
        group_means, between_chains = center(chain_means.reshape(self.size, num_superchains, -1))
        within_groups = variance(within_chains) + variance(between_chains)
        return (1 + group_means.var(axis=1, ddof=1) / within_groups) ** 0.5

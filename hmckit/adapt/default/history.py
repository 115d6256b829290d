"""The recent draws, from which everything is estimated."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from hmckit.adapt import fisher_fit
from hmckit.base import Info, Numeric
from hmckit.trees import namespace

STATISTICS = ("logdensity", *Info._fields, "energy_variance")
_WIDEST_POOLED_REACH = 10  # pooled draws have seen the target, so a fit need not guess far


class Ring(NamedTuple):
    """Draw n of each chain is in row n modulo the capacity. One spare row takes idle writes."""

    positions: Numeric  # (chain, row, coordinate)
    statistics: Numeric  # in one array, since each write to a row costs
    motions: Numeric = None  # the gradient, then the momentum on arrival times the time taken

    @classmethod
    def empty(cls, positions: Numeric, capacity: int, motions: bool = True) -> "Ring":
        """For chains at these flat positions."""
        xp, (count, d) = namespace(positions), positions.shape

        def zeros(width: int) -> Numeric:
            return xp.zeros((count, capacity + 1, width), positions.dtype)

        return cls(zeros(d), zeros(len(STATISTICS)), zeros(2 * d) if motions else None)

    @property
    def capacity(self) -> int:
        return self.positions.shape[1] - 1


History: TypeAlias = Sequence[Ring]  # one for each group of chains that runs apart


class Rows(NamedTuple):
    """Arrays shaped (chain, draw, ...), with the latest draw last."""

    position: Numeric
    gradient: Numeric
    travel: Numeric  # the momentum on arrival times the time taken
    logdensity: Numeric
    diverged: Numeric


class Window(NamedTuple):
    """The latest `size` draws. Under JAX, earlier rows repeat them to fill a fixed shape."""

    rows: Rows
    size: Numeric

    def latest(self, count: Numeric) -> Numeric:
        """1 for each of the last `count` rows, and 0 for the others."""
        xp, heights = namespace(self.rows), self.rows.logdensity
        return (xp.arange(heights.shape[1])[::-1] < count).astype(heights.dtype)

    def mean(self, values: Numeric, count: Numeric = None) -> Numeric:
        """Each chain's mean over the window, or over its last `count` draws."""
        weights = self.latest(self.size if count is None else count)
        weights = weights[len(weights) - values.shape[1] :]
        weights = weights / namespace(weights).maximum(weights.sum(), 1)
        if values.ndim == 2:
            return (values * weights).sum(axis=1)
        return fisher_fit.matmul(weights, values)

    def centred(self, values: Numeric) -> Numeric:
        """About each chain's own mean, so that chains which lie apart do not inflate a scale."""
        values = values - values[:, -1:]  # exactly zero for a chain that never moved
        return values - self.mean(values)[:, None]

    def sd(self, values: Numeric) -> Numeric:
        return self.mean(self.centred(values) ** 2) ** 0.5

    @property
    def height(self) -> Numeric:
        """Each chain's mean log density."""
        last = self.rows.logdensity[:, -1]
        return last + self.mean(self.rows.logdensity - last[:, None])

    @property
    def climb(self) -> Numeric:
        """How much each chain's log density rose from the first half of its draws to the second."""
        earlier = namespace(self.size).maximum(self.size // 2, 1)
        later = self.mean(self.centred(self.rows.logdensity), self.size - earlier)
        return later * self.size / earlier

    def draws_by_chain(self) -> fisher_fit.Draws:
        """A batch of fitting problems, one for each chain. Rows outside the window are zero."""
        position, inside = self.rows.position, self.latest(self.size)
        count = ((position[:, 1:] != position[:, :-1]).any(axis=2) * inside[:-1]).sum(axis=1)
        x, g = (self.centred(rows) * inside[:, None] for rows in (position, self.rows.gradient))
        return fisher_fit.Draws(x, g, count, fisher_fit.reach(self.mean(self.rows.diverged)))

    def draws_pooled(self, include: Numeric = None) -> fisher_fit.Draws:
        """One fitting problem for all chains, or for those to include."""
        xp, (x, g, count, _) = namespace(self.rows), self.draws_by_chain()
        if include is not None:
            x, g = (xp.where(include[:, None, None], rows, 0) for rows in (x, g))
            count = count * include
        reach = fisher_fit.reach(self.mean(self.rows.diverged).mean())
        x, g = (rows.reshape(-1, rows.shape[2]) for rows in (x, g))
        return fisher_fit.Draws(x, g, count.sum(), xp.minimum(reach, _WIDEST_POOLED_REACH))


def window(
    history: History, num_chains: int, num_draws: Numeric, size: Numeric, most: int
) -> Window:
    """The last `size` of the `num_draws` in a history, of which there are at `most` so many."""
    xp, d = namespace(history), history[0].positions.shape[2]
    size = xp.clip(xp.minimum(size, num_draws), 1, most)
    age = xp.arange(int(size) if xp is np else most)[::-1] % size
    index = (num_draws - 1 - age) % history[0].capacity
    dtype = np.float64 if xp is np else xp.promote_types(history[0].positions.dtype, np.float32)
    position, statistics, motion = (
        xp.concatenate([x[:, index] for x in parts], dtype=dtype)[:num_chains]
        for parts in zip(*history, strict=True)
    )
    logdensity, diverged = (statistics[..., STATISTICS.index(x)] for x in Rows._fields[-2:])
    return Window(Rows(position, motion[..., :d], motion[..., d:], logdensity, diverged), size)

"""The recent draws, from which everything is estimated."""

from typing import NamedTuple

import numpy as np

from hmckit.adapt import fisher_fit
from hmckit.base import Numeric
from hmckit.dynamics import maps
from hmckit.engine.ring import STANDARD, History
from hmckit.engine.setup import Setup
from hmckit.engine.state import Run
from hmckit.trees import namespace

_WIDEST_POOLED_REACH = 10  # pooled draws have seen the target, so a fit need not guess far


class Rows(NamedTuple):
    """Arrays shaped (chain, draw, ...), with the latest draw last."""

    position: Numeric
    gradient: Numeric
    travel: Numeric  # the momentum on arrival times the time taken
    logdensity: Numeric
    diverged: Numeric
    num_gradients: Numeric


class Window(NamedTuple):
    """The latest `size` draws. Under JAX, earlier rows repeat them to fill a fixed shape."""

    rows: Rows
    size: Numeric

    def latest(self, count: Numeric) -> Numeric:
        """1 for each of the last `count` rows, and 0 for the others."""
        xp = namespace(self.rows)
        values = self.rows.logdensity
        return (xp.arange(values.shape[1])[::-1] < count).astype(values.dtype)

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
    def mean_logdensity(self) -> Numeric:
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
        position = self.rows.position
        inside = self.latest(self.size)
        count = ((position[:, 1:] != position[:, :-1]).any(axis=2) * inside[:-1]).sum(axis=1)
        x, g = (self.centred(rows) * inside[:, None] for rows in (position, self.rows.gradient))
        return fisher_fit.Draws(x, g, count, fisher_fit.reach(self.mean(self.rows.diverged)))

    def draws_pooled(self, include: Numeric = None) -> fisher_fit.Draws:
        """One fitting problem for all chains, or for those to include."""
        xp = namespace(self.rows)
        x, g, count, _ = self.draws_by_chain()
        if include is not None:
            x, g = (xp.where(include[:, None, None], rows, 0) for rows in (x, g))
            count = count * include
        reach = fisher_fit.reach(self.mean(self.rows.diverged).mean())
        x, g = (rows.reshape(-1, rows.shape[2]) for rows in (x, g))
        return fisher_fit.Draws(x, g, count.sum(), xp.minimum(reach, _WIDEST_POOLED_REACH))


def window(setup: Setup, run: Run, history: History, size: Numeric, most: int) -> Window:
    """The stage's last `size` draws, but at `most` so many, as the kernel saw them."""
    xp = namespace(history)
    num_draws = run.status.num_draws
    size = xp.clip(xp.minimum(size, num_draws), 1, most)
    age = xp.arange(int(size) if xp is np else most)[::-1] % size
    index = (num_draws - 1 - age) % history[0].capacity
    dtype = np.float64 if xp is np else history[0].positions.dtype
    position, statistics, motion = (
        xp.concatenate([x[:, index] for x in parts], dtype=dtype)[: len(run.chains.keys)]
        for parts in zip(*history, strict=True)
    )
    logdensity, *counts = (statistics[..., STANDARD.index(x)] for x in Rows._fields[3:])
    gradient = motion[..., : setup.width]
    travel = motion[..., setup.width :]
    position, logdensity, gradient = maps.straighten(
        run.map, setup.free(position), logdensity, setup.free(gradient)
    )
    rows = Rows(position, gradient, travel[..., : setup.dimension], logdensity, *counts)
    return Window(rows, size)

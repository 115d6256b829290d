"""The recent warm-up draws, from which everything is estimated."""

from typing import NamedTuple, TypeAlias

import numpy as np

from hmckit.adapt import fisher_fit
from hmckit.base import Numeric


class Snapshot(NamedTuple):
    """One draw of each chain; or, stacked, arrays shaped (chain, draw, ...)."""

    position: np.ndarray
    gradient: np.ndarray
    logdensity: np.ndarray
    diverged: np.ndarray
    jump_rate: Numeric = None  # the velocity on arrival, times the time taken


History: TypeAlias = tuple[Snapshot, ...]


def stacked(history: History, chains: np.ndarray | slice = slice(None)) -> Snapshot:
    """Some chains' history in arrays. Small ones are float64, whatever the run's dtype."""
    dtype = np.float64 if history[0].position.shape[1] <= 4096 else history[0].position.dtype
    fields = (field for field in zip(*history, strict=True) if field[0] is not None)
    return Snapshot(*(np.stack([x[chains] for x in f], axis=1, dtype=dtype) for f in fields))


def centred(rows: np.ndarray) -> np.ndarray:
    """About each chain's own mean, so that chains which lie apart do not inflate a scale."""
    rows = rows - rows[:, :1]  # exactly zero for a chain that never moved
    rows -= rows.mean(axis=1, keepdims=True)
    return rows


def draws_by_chain(window: Snapshot) -> fisher_fit.Draws:
    """A batch of fitting problems, one for each chain."""
    count = np.diff(window.position, axis=1).any(axis=2).sum(axis=1).astype(window.position.dtype)
    reach = fisher_fit.reach(window.diverged.mean(axis=1))
    return fisher_fit.Draws(centred(window.position), centred(window.gradient), count, reach)


def draws_pooled(window: Snapshot) -> fisher_fit.Draws:
    """One fitting problem for all chains."""
    x, g, count, _ = draws_by_chain(window)
    reach = np.minimum(fisher_fit.reach(window.diverged.mean()), 10)
    return fisher_fit.Draws(
        x.reshape(-1, x.shape[2]), g.reshape(-1, x.shape[2]), count.sum(), reach
    )


def typical_spread(dimension: int) -> float:
    """About the standard deviation of the log density over a typical set."""
    return (dimension / 2) ** 0.5 + 0.5


def climb(logdensity: np.ndarray) -> np.ndarray:
    """How much each chain's log density rose from the first half of its draws to the second."""
    half = logdensity.shape[1] // 2
    return logdensity[:, half:].mean(axis=1) - logdensity[:, :half].mean(axis=1)

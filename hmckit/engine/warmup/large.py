"""The parts of a review that differ for a large position, whose draws are known by a digest.

`engine/summary.py` says what that holds. The window has only the watched coordinates, and the rules
read it under a diagonal metric of that size. The metric itself, and an unadjusted kernel's worst
bias, come from the running moments of all coordinates.
"""

from typing import Any

import numpy as np

from hmckit.adapt import fisher_fit
from hmckit.adapt.fisher_fit import Draws
from hmckit.base import Numeric
from hmckit.control import choose
from hmckit.dynamics.metrics import Diagonal
from hmckit.engine.setup import Setup
from hmckit.engine.summary import is_diagonal
from hmckit.engine.warmup.window import SumsOfSquares, Window
from hmckit.trees import namespace

# With fewer moves since the last refit, the previous scales stay.
_FEWEST_MOVES = 2
# NumPy stores every intermediate result, so it fits only so many coordinates at a time.
_PIECE = 2**15


def scales_by_chain(window: Window, previous: Numeric) -> Numeric:
    """Each chain's Fisher scales, from its draws since the last refit."""
    sums = window.sums._replace(count=window.sums.count - 1)  # the mean has used one
    reach = fisher_fit.reach(window.mean(window.rows.diverged))
    return _fisher_scales(sums, reach, _num_moves(window) >= _FEWEST_MOVES, previous)


def pooled_scale(
    setup: Setup, window: Window, reach: Numeric, previous: Numeric, include: Numeric = None
) -> Numeric:
    """The Fisher scales of all chains together, or of those of this shard's to `include`."""
    sums = setup.sum_over_chains(window.sums._replace(count=window.sums.count - 1), include)
    return _fisher_scales(sums, reach, _num_moves(window).sum() > _FEWEST_MOVES, previous)


def average_scale(setup: Setup, scales: Numeric, include: Numeric) -> Numeric:
    """The geometric mean of the scales of the chains to `include`, of every shard."""
    xp = namespace(scales)
    ones = xp.ones_like(scales[:, 0])
    total, count = setup.sum_over_chains((xp.log(scales), ones), include)
    return xp.exp(total / xp.maximum(count, 1))


def under_diagonal(window: Window, metric: Any, watched: Diagonal) -> Window:
    """The window in a form on which `watched` acts as the whole `metric` acted on the draws."""
    if is_diagonal(metric):
        return window
    rows = window.rows  # the metric was applied to these two when they were recorded
    gradient = rows.gradient / watched.scale
    travel = rows.travel / watched.scale
    return window._replace(rows=rows._replace(gradient=gradient, travel=travel))


def mean_squared_forces(setup: Setup, window: Window, metric: Any) -> Numeric:
    """That of every coordinate since the last refit, in the units of a refitted metric."""
    xp = namespace(window.sums)
    squares, count = setup.sum_over_chains((window.sums.gradient, window.sums.count - 1))
    variance = squares / xp.maximum(count, 1).astype(squares.dtype)
    return variance * metric.scale**2 if is_diagonal(metric) else variance


def _fisher_scales(
    sums: SumsOfSquares, reach: Numeric, has_moved: Numeric, previous: Numeric
) -> Numeric:
    xp = namespace(sums, previous)
    dtype = previous.dtype

    def of_piece(piece: slice) -> Numeric:
        # A diagonal fit reads only sums of squares, so one row that has them stands for the draws.
        x = xp.sqrt(sums.position[..., None, piece])
        g = xp.sqrt(sums.gradient[..., None, piece])
        draws = Draws(x, g, xp.asarray(sums.count, dtype), xp.asarray(reach, dtype))
        old = previous[..., piece]
        return choose(has_moved, fisher_fit.fit_scale(draws, old), old)

    if xp is not np:
        return of_piece(slice(None))
    firsts = range(0, previous.shape[-1], _PIECE)
    return np.concatenate([of_piece(slice(i, i + _PIECE)) for i in firsts], axis=-1)


def _num_moves(window: Window) -> Numeric:
    """How often each chain of the window has moved since the last refit."""
    xp = namespace(window.sums)
    size = xp.minimum(window.size, window.sums.count.max())
    return window._replace(size=xp.maximum(size, 1)).draws_by_chain().count

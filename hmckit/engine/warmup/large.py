"""The parts of a review that differ for a large position, whose draws are known by a digest.

`engine/summary.py` says what that holds. The window has only the watched coordinates, and the rules
read it under a diagonal metric of that size. The metric itself, and an unadjusted kernel's worst
bias, come from the running moments of all coordinates.
"""

from typing import Any

from hmckit.adapt import fisher_fit
from hmckit.adapt.fisher_fit import Draws
from hmckit.base import Numeric
from hmckit.control import choose
from hmckit.dynamics.metrics import Diagonal
from hmckit.engine.setup import Setup
from hmckit.engine.summary import is_diagonal
from hmckit.engine.warmup.window import Window
from hmckit.trees import namespace

# With fewer moves since the last refit, the previous scales stay.
_FEWEST_MOVES = 2


def scales_by_chain(window: Window, previous: Numeric) -> Numeric:
    """Each chain's Fisher scales, from its draws since the last refit."""
    sums = window.sums
    reach = fisher_fit.reach(window.mean(window.rows.diverged))
    draws = _as_draws(sums.position, sums.gradient, sums.count - 1, reach)
    has_moved = _num_moves(window) >= _FEWEST_MOVES
    return choose(has_moved, fisher_fit.fit_scale(draws, previous), previous)


def pooled_scale(
    setup: Setup, window: Window, reach: Numeric, previous: Numeric, include: Numeric = None
) -> Numeric:
    """The Fisher scales of all chains together, or of those of this shard's to `include`."""
    xp = namespace(window.sums)
    sums = window.sums
    of_position, of_gradient, count = setup.sum_over_chains(
        (sums.position, sums.gradient, sums.count - 1), include
    )
    scale = fisher_fit.fit_scale(_as_draws(of_position, of_gradient, count, reach), previous)
    return xp.where(_num_moves(window).sum() > _FEWEST_MOVES, scale, previous)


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


def _as_draws(of_position: Numeric, of_gradient: Numeric, count: Numeric, reach: Numeric) -> Draws:
    """One row that has these sums of squares, which are all that a diagonal fit reads."""
    xp = namespace(of_position)
    x = xp.sqrt(of_position)[..., None, :]
    g = xp.sqrt(of_gradient)[..., None, :]
    return Draws(x, g, xp.asarray(count, x.dtype), xp.asarray(reach, x.dtype))


def _num_moves(window: Window) -> Numeric:
    """How often each chain of the window has moved since the last refit."""
    xp = namespace(window.sums)
    size = xp.minimum(window.size, window.sums.count.max())
    return window._replace(size=xp.maximum(size, 1)).draws_by_chain().count

"""The pooled metric: which fit the evidence allows, and in what form to run it."""

from typing import Any

import numpy as np

from hmckit.adapt import fisher_fit
from hmckit.adapt.decompositions import right_singular
from hmckit.adapt.fisher_fit import ALWAYS_DENSE, MAX_RANK, Draws
from hmckit.base import Metric, Numeric
from hmckit.control import choose, when
from hmckit.dynamics.metrics import Diagonal, Identity, LowRank, checked, marginal_variances
from hmckit.engine.setup import LARGEST_DENSE, Setup
from hmckit.engine.warmup.window import Window
from hmckit.trees import namespace

_DENSE_DRAWS_PER_DIMENSION = 1.1
_FEWEST_DRAWS = 3
_FEWEST_FOR_TAILS = 16
_DRAWS_PER_DIRECTION = 8
_FEWEST_DIRECTIONS = 4
_MATTERS = 0.2  # a smaller log stretch gains less than applying it costs
_RANK_STEP = 8  # ranks are rounded up, since each new shape means another compilation
_WEAKENS, _HEAVY_SHARE = -0.3, 0.1  # the correlation of |force| with |x|, and in what share
_TAIL_COLUMNS = 1024  # so many are enough to tell
_GAUSSIAN_EXCESS = 1.5  # what chance can make of a ratio that is 1 for a Gaussian
_MARKED = 0.15  # a funnel with this nonlinearity has well over that ratio


def draws_for_dense(dimension: int) -> float:
    """The distinct draws that a dense fit needs; infinite where it would be too costly."""
    return _DENSE_DRAWS_PER_DIMENSION * dimension + 2 if dimension <= LARGEST_DENSE else np.inf


def from_scale(setup: Setup, scale: Numeric) -> LowRank:
    """A diagonal metric, in the fixed shape."""
    xp = namespace(scale)
    directions = xp.zeros((setup.rank, setup.dimension), scale.dtype)
    return LowRank(scale, directions, xp.ones(setup.rank, scale.dtype))


def fit_metric(
    setup: Setup, window: Window, previous: LowRank, include: Numeric = None
) -> tuple[LowRank, Numeric]:
    """Dense if there are draws enough, else low-rank, else diagonal. Also returns the rank."""
    xp = namespace(window.rows)
    draws = window.draws_pooled(include)
    if setup.rules.bounded:  # reflecting walls confine the draws too, though no step diverges
        draws = draws._replace(reach=fisher_fit.reach(xp.ones_like(draws.reach)))
    old_scale = xp.maximum(xp.sqrt(marginal_variances(previous)), 1e-30)  # a frozen one may be 0
    scale = fisher_fit.fit_scale(draws, old_scale)
    usable = fisher_fit.is_usable(draws.scaled(scale))
    is_dense = draws.count > draws_for_dense(setup.dimension)

    metric = from_scale(setup, scale)
    if setup.dimension > ALWAYS_DENSE:
        enough = usable & ~is_dense & (draws.count >= _FEWEST_FOR_TAILS)
        metric = when(
            enough, lambda: _short_of_dense(setup, window, draws, scale, old_scale), metric
        )
    if setup.dimension <= LARGEST_DENSE:
        metric = when(usable & is_dense, lambda: fisher_fit.fit_dense(draws, scale), metric)
    sound = xp.isfinite(metric.stretch).all() & xp.isfinite(metric.directions).all()
    return _trimmed(setup, choose(sound & (draws.count >= _FEWEST_DRAWS), metric, previous))


def in_fixed_shape(setup: Setup, metric: Any, like: Numeric) -> tuple[LowRank, Numeric]:
    """Any linear metric as a `LowRank` of the pooled shape, and its rank."""
    xp = namespace(metric, like)
    metric = checked(metric, like)
    if isinstance(metric, Identity | Diagonal):
        return _trimmed(setup, from_scale(setup, metric.apply(xp.ones_like(like))))
    if not isinstance(metric, LowRank):
        factor = metric.apply_transpose(xp.eye(setup.dimension, dtype=like.dtype))
        scale = xp.sqrt((factor**2).sum(axis=1))
        stretch, directions = right_singular((factor / scale[:, None]).T)
        metric = LowRank(scale, directions, stretch)
    blank = from_scale(setup, metric.scale)
    directions, stretch = (xp.concatenate(x) for x in zip(metric[1:], blank[1:], strict=True))
    order = xp.argsort(-abs(xp.log(stretch)), stable=True)[: setup.rank]
    return _trimmed(setup, LowRank(metric.scale, directions[order], stretch[order]))


def fisher_divergence(metric: LowRank, draws: Draws) -> Numeric:
    """Up to a constant, that of the whitened target from N(0, I)."""
    shrink = LowRank(namespace(metric).ones_like(metric.scale), metric[1], 1 / metric.stretch)
    return ((metric.apply_transpose(draws.g) + shrink.apply(draws.x / metric.scale)) ** 2).sum()


def in_use(metric: LowRank, rank: Numeric) -> LowRank:
    """On the host, without the idle directions: then a product costs d times the rank."""
    if namespace(metric, rank) is not np:
        return metric
    return LowRank(metric.scale, metric.directions[:rank], metric.stretch[:rank])


def running_form(metric: LowRank, rank: int, needs_inverse: bool) -> Metric:
    """The cheapest form of a metric whose stretches beyond `rank` are 1."""
    if rank == metric.dimension and not needs_inverse:
        return fisher_fit.as_dense(metric)
    if rank == 0:
        return Diagonal(metric.scale)
    return LowRank(metric.scale, metric.directions[:rank], metric.stretch[:rank])


def nonlinearity(setup: Setup, draws: Draws, metric: Metric) -> tuple[Numeric, Numeric]:
    """How far the target is from a Gaussian: 0 for one, and near 1 for a funnel.

    Also whether that comes from a force that is bounded, as with kinks and heavy tails.
    """
    xp = namespace(draws)
    force = metric.apply_transpose(draws.g)
    power = (force**2).sum(axis=1)
    explained = xp.where(power.any(), (draws.x * draws.g).sum() / (power.sum() + 1e-30), 1)
    unexplained = xp.clip(xp.nan_to_num(1 - explained**2), 0, 1)

    def measure_excess() -> Numeric:
        # Correlations that the metric missed also go unexplained. But only curvature that varies
        # makes ‖force‖² vary more than a Gaussian's, whose variance is 2·tr(Cov²).
        first, second = (half.g for half in draws._replace(g=force).halves())
        pairs = xp.maximum(first.any(axis=1).sum() * second.any(axis=1).sum(), 1)
        gaussian = 2 * fisher_fit.cross_moment(first, second, 2) / pairs
        return xp.var(power, where=(power > 0) | ~power.any()) / (gaussian + 1e-30)

    has_dense = draws.count > draws_for_dense(setup.dimension)
    marked = unexplained > _MARKED
    excess = when(marked | ~has_dense, measure_excess, xp.ones_like(unexplained))
    by_excess = xp.clip(xp.nan_to_num(1 - _GAUSSIAN_EXCESS / (excess + 1e-30)), 0, unexplained)
    return xp.where(has_dense, unexplained, by_excess), marked & (excess < _GAUSSIAN_EXCESS)


def _short_of_dense(
    setup: Setup, window: Window, draws: Draws, scale: Numeric, old_scale: Numeric
) -> LowRank:
    xp = namespace(draws)
    heavy = _has_heavy_tails(window)
    metric = from_scale(setup, xp.where(heavy, _scale_of_core(draws, old_scale), scale))
    most = min(MAX_RANK, setup.rank, len(draws.x) // _DRAWS_PER_DIRECTION)
    rank = xp.minimum(draws.count // _DRAWS_PER_DIRECTION, most)

    def low_rank() -> LowRank:
        _, directions, stretch = fisher_fit.fit_low_rank(draws, scale, most, used=rank)
        directions = xp.concatenate([directions, metric.directions[most:]])
        return LowRank(scale, directions, xp.concatenate([stretch, metric.stretch[most:]]))

    if most < _FEWEST_DIRECTIONS:
        return metric
    return when(~heavy & (rank >= _FEWEST_DIRECTIONS), low_rank, metric)


def _has_heavy_tails(window: Window) -> Numeric:
    """Whether, in some of the coordinates, the force weakens away from the middle."""
    xp = namespace(window.rows)
    every = -(-window.rows.position.shape[2] // _TAIL_COLUMNS)

    def distances(rows: Numeric) -> Numeric:
        rows = window.centred(rows[..., ::every])
        rows = rows.reshape(-1, rows.shape[2])
        rows = abs(rows - xp.median(rows, axis=0))
        return rows - rows.mean(axis=0)

    x = distances(window.rows.position)
    g = distances(window.rows.gradient)
    weakens = (x * g).sum(axis=0) < _WEAKENS * xp.sqrt((x**2).sum(axis=0) * (g**2).sum(axis=0))
    return weakens.mean() > _HEAVY_SHARE


def _scale_of_core(draws: Draws, previous: Numeric) -> Numeric:
    """Scales from the largest force, where variances would be those of a few long excursions.

    A scale that grew with an excursion would lengthen it, and be unstable on the way back.
    """
    xp = namespace(draws)
    scale = 2 / xp.maximum(abs(draws.g).max(axis=0), 1 / fisher_fit.LARGEST_SCALE)
    stayed_in_tail = (draws.x * draws.g).sum(axis=0) >= 0
    return xp.where(stayed_in_tail, xp.minimum(previous, scale), scale)


def _trimmed(setup: Setup, metric: LowRank) -> tuple[LowRank, Numeric]:
    """Put the directions that matter first, and drop the rest unless they come for free."""
    xp = namespace(metric)
    d = setup.dimension
    if d <= ALWAYS_DENSE:
        return metric, d
    size = abs(xp.log(metric.stretch))
    order = xp.argsort(-size)
    count = (size > _MATTERS).sum()
    if d <= LARGEST_DENSE:
        is_dense = (count > MAX_RANK) | (d <= 4 * MAX_RANK)
        rank = xp.where(count == 0, 0, xp.where(is_dense, d, MAX_RANK))
    else:
        rank = xp.minimum(-(-count // _RANK_STEP) * _RANK_STEP, setup.rank)
    stretch = xp.where((size > _MATTERS) | (rank == d), metric.stretch, 1)
    return LowRank(metric.scale, metric.directions[order], stretch[order]), rank

"""The pooled metric: which fit the evidence allows, and in what form to run it."""

import numpy as np

from hmckit.adapt import fisher_fit
from hmckit.adapt.fisher_fit import ALWAYS_DENSE, MAX_RANK, Draws
from hmckit.base import Metric
from hmckit.dynamics.metrics import Diagonal, LowRank, marginal_variances

_LARGEST_DENSE = 512


def draws_for_dense(dimension: int) -> float:
    """The distinct draws that a dense fit needs; infinite where it would be too costly."""
    return 1.1 * dimension + 2 if dimension <= _LARGEST_DENSE else np.inf


def fit_metric(draws: Draws, previous: Metric) -> Metric:
    """Dense if there are draws enough, else low-rank, else diagonal."""
    if draws.count < 3:
        return previous
    fit_scale = fisher_fit.better_scale if len(draws.x) >= 64 else fisher_fit.fit_scale
    previous_scale = np.sqrt(marginal_variances(previous)).clip(1e-30)  # a frozen one may be 0
    scale = fit_scale(draws, previous_scale)
    if draws.count > draws_for_dense(scale.size):
        return _cheapest_form(fisher_fit.fit_dense(draws, scale))
    if draws.count >= 16 and _has_heavy_tails(draws):
        return from_scale(_scale_of_core(draws, previous_scale))
    if draws.count >= 32:
        rank = min(MAX_RANK, int(draws.count) // 8)
        return _cheapest_form(fisher_fit.fit_low_rank(draws, scale, rank))
    return from_scale(scale)


def from_scale(scale: np.ndarray) -> Metric:
    """A diagonal metric, in the form that this dimension usually runs."""
    return _cheapest_form(LowRank(scale, np.zeros((0, scale.size)), np.zeros(0)))


def nonlinearity(draws: Draws, metric: Metric) -> float:
    """How far the target is from a Gaussian: 0 for one, and near 1 for a funnel."""
    force = metric.apply_transpose(draws.g)
    power = (force**2).sum(axis=1)
    if not power.any():
        return 0.0
    unexplained = np.clip(1 - ((draws.x * draws.g).sum() / power.sum()) ** 2, 0, 1)
    if draws.count > draws_for_dense(metric.dimension):
        return float(unexplained)
    # Correlations that the metric missed also go unexplained. But only curvature that varies
    # makes ‖force‖² vary more than a Gaussian's, whose variance is 2·tr(Cov²).
    first, second = np.array_split(force, 2)
    excess = power.var() / (2 * np.mean((first @ second.T) ** 2) + 1e-30)
    return float(min(unexplained, max(0, 1 - 1.5 / (excess + 1e-30))))


def _has_heavy_tails(draws: Draws) -> bool:
    """Whether, in a tenth of the coordinates, the force weakens away from the middle."""
    columns = slice(None, None, -(-draws.x.shape[1] // 1024))  # so many are enough to tell
    x, g = (abs(rows[:, columns] - np.median(rows[:, columns], axis=0)) for rows in draws[:2])
    x, g = x - x.mean(axis=0), g - g.mean(axis=0)
    weakens = (x * g).sum(axis=0) < -0.3 * np.sqrt((x**2).sum(axis=0) * (g**2).sum(axis=0))
    return bool(weakens.mean() > 0.1)


def _scale_of_core(draws: Draws, previous: np.ndarray) -> np.ndarray:
    """Scales from the largest force, where variances would be those of a few long excursions.

    A scale that grew with an excursion would lengthen it, and be unstable on the way back.
    """
    scale = 2 / abs(draws.g).max(axis=0).clip(1 / fisher_fit.LARGEST_SCALE)
    stayed_in_tail = (draws.x * draws.g).sum(axis=0) >= 0
    return np.where(stayed_in_tail, np.minimum(previous, scale), scale)


def _cheapest_form(metric: LowRank) -> Metric:
    """One of a few forms, since each new shape means another compilation."""
    matters = abs(np.log(metric.stretch)) > 0.2
    if metric.dimension > ALWAYS_DENSE and not matters.any():
        return Diagonal(metric.scale)
    if metric.dimension <= 4 * MAX_RANK or matters.sum() > MAX_RANK:
        return fisher_fit.as_dense(metric)
    spare = -matters.sum() % (MAX_RANK if metric.dimension <= _LARGEST_DENSE else 8)
    directions = np.pad(metric.directions[matters], ((0, spare), (0, 0)))
    return LowRank(metric.scale, directions, np.append(metric.stretch[matters], np.ones(spare)))

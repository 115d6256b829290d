"""Measure how far the target is from a Gaussian, by how far its gradient is from linear."""

from typing import NamedTuple

from hmckit.adapt import fisher_fit
from hmckit.adapt.fisher_fit import Draws
from hmckit.base import Metric, Numeric
from hmckit.control import when
from hmckit.engine.setup import Setup
from hmckit.engine.warmup.fit import draws_for_dense
from hmckit.trees import namespace

# The *excess* is the variance of ‖force‖², divided by what it would be for a Gaussian. Sampling
# noise alone can raise it to this.
_GAUSSIAN_EXCESS = 1.5
# A funnel that leaves this share of its force unexplained has well over that excess.
_MARKED = 0.15


class Curvature(NamedTuple):
    """How the target departs from a Gaussian.

    Attributes:
        nonlinearity: 0 for a Gaussian, and near 1 for a funnel.
        force_is_bounded: Whether that comes from a bounded force, as at kinks and in heavy tails.
    """

    nonlinearity: Numeric
    force_is_bounded: Numeric


def measure_curvature(setup: Setup, draws: Draws, metric: Metric, is_best_fit: bool) -> Curvature:
    """From centred draws. `is_best_fit` says that the metric is the default's fit to them."""
    xp = namespace(draws)
    force = metric.apply_transpose(draws.g)
    power = (force**2).sum(axis=1)
    # Under the metric that fits a Gaussian, the force is minus the position, and this is −1.
    correlation = xp.where(power.any(), (draws.x * draws.g).sum() / (power.sum() + 1e-30), 1)
    unexplained = xp.clip(xp.nan_to_num(1 - correlation**2), 0, 1)

    def measure_excess() -> Numeric:
        # Correlations that the metric missed also go unexplained. But only curvature that varies
        # makes ‖force‖² vary more than a Gaussian's, whose variance is 2·tr(Cov²).
        first, second = (half.g for half in draws._replace(g=force).halves())
        num_pairs = xp.maximum(first.any(axis=1).sum() * second.any(axis=1).sum(), 1)
        if_gaussian = 2 * fisher_fit.cross_moment(first, second, 2) / num_pairs
        return xp.var(power, where=(power > 0) | ~power.any()) / (if_gaussian + 1e-30)

    fit_was_dense = is_best_fit & (draws.count > draws_for_dense(setup.dimension))
    is_marked = unexplained > _MARKED
    excess = when(is_marked | ~fit_was_dense, measure_excess, xp.ones_like(unexplained))
    by_excess = xp.clip(xp.nan_to_num(1 - _GAUSSIAN_EXCESS / (excess + 1e-30)), 0, unexplained)
    return Curvature(
        nonlinearity=xp.where(fit_was_dense, unexplained, by_excess),
        force_is_bounded=is_best_fit & is_marked & (excess < _GAUSSIAN_EXCESS),
    )

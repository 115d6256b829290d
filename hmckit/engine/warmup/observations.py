"""What a window of pooled draws shows. It is measured once, and every rule reads it."""

from typing import Any, NamedTuple

import numpy as np

from hmckit.adapt.fisher_fit import Draws
from hmckit.base import Numeric
from hmckit.diagnostics import power_law
from hmckit.engine.setup import Setup
from hmckit.engine.status import Measured, Status
from hmckit.engine.warmup import large
from hmckit.engine.warmup.curvature import Curvature, measure_curvature
from hmckit.engine.warmup.metric_forms import on_watched, variances
from hmckit.engine.warmup.mixing import Mixing, measure_mixing
from hmckit.engine.warmup.window import Window
from hmckit.trees import namespace

# A value is steady if a refit changes it by less than this factor.
LARGEST_STEADY_CHANGE = 1.4
# A new metric that narrows the widest scale by less than this factor may do so by chance alone.
NARROWING_MARGIN = 1.3
# The most that a new metric is trusted to shrink or stretch the step size by.
_SMALLEST_STEP_FACTOR = 1e-3
_LARGEST_STEP_FACTOR = 10
# With so many chains, a drift of one sd of the log density stands out. With more, a smaller does.
_DRIFT_CHAINS = 16
# A drift of fewer sds than this moves no coordinate's mean by a tenth of its own sd.
_LEAST_DRIFT = 0.15


class NewMetric(NamedTuple):
    """What the step size and the length need to know about a refitted metric.

    Attributes:
        metric: The metric itself, as it acts on the window's columns.
        narrowest_scale: See `MetricStatus`.
        step_factor: What to multiply the step size by, to keep its effect in the new units.
        length_factor: The same for the length. It is at most 1.
        curvature: How far from Gaussian the target looks under it.
    """

    metric: Any
    narrowest_scale: Numeric
    step_factor: Numeric
    length_factor: Numeric
    curvature: Curvature


class Observations(NamedTuple):
    """All that a refit goes by.

    Attributes:
        before: The status before the refit, under which the latest draws were made.
        window: The recent draws of the chains that a fit can afford, from every shard.
        draws: The same, centred and pooled.
        mixing: How fast they mix.
        measured: The figures that the status keeps.
        is_drifting: Whether the log density is still rising or falling.
        old_metric: The metric under which the latest draws were made, for the window's columns.
        new: A `NewMetric`, once the metric's rule has had its turn.
    """

    before: Status
    window: Window
    draws: Draws
    mixing: Mixing
    measured: Measured
    is_drifting: Numeric
    old_metric: Any
    new: Any = None


def observe(
    setup: Setup, before: Status, metric: Any, local: Window, num_fresh: Numeric
) -> Observations:
    """From this shard's window, whose last `num_fresh` draws were made under the present tuning."""
    window = local._replace(rows=setup.gather_for_fit(local.rows))
    if setup.is_large:
        whole_metric = metric
        metric = on_watched(setup, metric)
        window = large.under_diagonal(window, whole_metric, metric)
    draws = window.draws_pooled()
    mixing = measure_mixing(window, metric, num_fresh)

    def per_transition(counts: Numeric) -> Numeric:
        return setup.gather(local.mean(counts, num_fresh)).mean() / before.steps_per_draw

    measured = Measured(
        decorrelation=mixing.decorrelation,
        cost=per_transition(local.rows.num_gradients),
        divergence_rate=per_transition(local.rows.diverged),
        tail_at=setup.coordinate_of(power_law.suspect(draws.x, draws.g)),
    )
    return Observations(before, window, draws, mixing, measured, _is_drifting(setup, local), metric)


def with_new_metric(
    setup: Setup, seen: Observations, metric: Any, narrowest_scale: Numeric, is_best_fit: bool
) -> Observations:
    """The observations under a refitted metric. `is_best_fit` is as for `measure_curvature`."""
    xp = namespace(seen.draws)
    metric = on_watched(setup, metric)
    draws = seen.draws
    squares = (draws.x**2).sum(axis=0)

    def squared_force(metric: Any) -> Numeric:
        return (metric.apply_transpose(draws.g) ** 2).sum() + 1e-9

    def squared_width(metric: Any) -> Numeric:
        """A trajectory must cross the widest coordinate. Decoherence suits the average one."""
        whitened = squares / variances(metric)
        return (xp.mean(whitened) if setup.spec.has_decoherence else xp.max(whitened)) + 1e-9

    old = seen.old_metric
    step_factor = xp.nan_to_num(xp.sqrt(squared_force(old) / squared_force(metric)), nan=1)
    narrowing = xp.sqrt(squared_width(metric) / squared_width(old))
    new = NewMetric(
        metric=metric,
        narrowest_scale=narrowest_scale,
        step_factor=xp.clip(step_factor, _SMALLEST_STEP_FACTOR, _LARGEST_STEP_FACTOR),
        length_factor=xp.minimum(xp.nan_to_num(NARROWING_MARGIN * narrowing, nan=1), 1),
        curvature=measure_curvature(setup, draws, metric, is_best_fit),
    )
    return seen._replace(new=new)


def is_near_one(ratio: Numeric) -> Numeric:
    """Whether a value that changed by this ratio counts as steady."""
    return (ratio > 1 / LARGEST_STEADY_CHANGE) & (ratio < LARGEST_STEADY_CHANGE)


def _is_drifting(setup: Setup, window: Window) -> Numeric:
    climbs, sds = setup.gather((window.climb, window.sd(window.rows.logdensity)))
    sd = namespace(sds).maximum(setup.logdensity_sd, sds.mean())
    visible = float(np.clip((_DRIFT_CHAINS / setup.num_chains) ** 0.5, _LEAST_DRIFT, 1))
    return abs(climbs.mean()) > visible * sd

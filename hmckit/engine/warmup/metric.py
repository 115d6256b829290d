"""The rule for the metric: what any such rule must do, and the default, a Fisher fit."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from hmckit.adapt import fisher_fit
from hmckit.adapt.fisher_fit import Draws
from hmckit.base import Metric, Numeric
from hmckit.control import choose
from hmckit.dynamics.maps import grid_layers
from hmckit.dynamics.metrics import Diagonal, LowRank
from hmckit.engine.setup import Setup
from hmckit.engine.state import Run
from hmckit.engine.status import Status
from hmckit.engine.warmup import per_chain
from hmckit.engine.warmup.fit import Fit, fit_metric, from_scale
from hmckit.engine.warmup.metric_forms import on_rows, on_watched
from hmckit.engine.warmup.observations import Observations
from hmckit.engine.warmup.rule import Refit, Rule
from hmckit.trees import namespace

# The metric is not steady while its widest direction grows by more than this factor in a refit.
_STRETCH_GROWTH = 1.2
# A direction with a smaller stretch than this is not wide, and its growth does not count.
_SMALL_STRETCH = 1.5
# On the draws that it was fitted to, a new metric can seem so many times better than it is.
_IN_SAMPLE_GAIN = 1.5
# Chance does not change a coordinate's scale by this factor.
_CLEAR_CHANGE = 2


@dataclass(frozen=True)
class MetricRule(Rule):
    """A `Rule` for `Run.metric`. It is offered a `Fit`, and it decides the metric's form."""

    is_best_fit: ClassVar[bool] = False  # its metric is the best fit to the recent draws

    def for_kernel(self, setup: Setup, metric: Any, rank: int | None) -> Any:
        """`Run.metric` as the kernel is given it. `rank` is None where it is not known."""
        return metric

    def for_review(self, setup: Setup, run: Run) -> Metric:
        """`Run.metric` in a form that applies to rows of vectors."""
        return on_rows(run.metric, setup.dimension)

    def narrowest_scale(self, status: Status) -> Numeric:
        """See `MetricStatus`."""
        return status.metric.narrowest_scale

    def calibrate(self, setup: Setup, run: Run, draws: Draws) -> Run:
        """Measure `narrowest_scale` from centred draws. It is 1 over the typical whitened force."""
        xp = namespace(draws)
        metric = self.for_review(setup, run)
        if setup.is_large:  # one gradient of each chain has coordinates enough for the average
            force = metric.apply_transpose(per_chain.last_gradients(setup, run))
            narrowest_scale = setup.gather((force**2).mean(axis=1)).mean() ** -0.5
        else:
            force = metric.apply_transpose(draws.g)
            narrowest_scale = xp.sqrt(draws.count / (force**2).sum(axis=0).mean())
        narrowest_scale = xp.where(
            xp.isfinite(narrowest_scale) & (narrowest_scale > 0),
            narrowest_scale,
            run.status.metric.narrowest_scale,
        )
        return run.with_status(metric=run.status.metric._replace(narrowest_scale=narrowest_scale))


@dataclass(frozen=True)
class FisherRule(MetricRule):
    """The default: the metric under which the recent draws look most like a standard normal."""

    is_best_fit = True

    def start(self, setup: Setup, run: Run, held: Any) -> Run:
        ones = namespace(run.chains).ones(setup.dimension, run.chains.states.position.dtype)
        return run._replace(metric=from_scale(setup, ones))

    def offer(self, setup: Setup, run: Run, value: Fit) -> Run:
        run = run._replace(metric=value.metric)
        return run.with_status(metric=run.status.metric._replace(rank=value.rank))

    def refit(self, setup: Setup, run: Run, seen: Observations) -> Refit:
        old = Fit(run.metric, run.status.metric.rank)
        new = fit_metric(setup, seen.window, old.metric)
        if setup.has_warm_start:  # an earlier run's metric rests on more draws than this window has
            old_misfit = _fisher_divergence(on_watched(setup, old.metric), seen.draws)
            new_misfit = _fisher_divergence(on_watched(setup, new.metric), seen.draws)
            is_as_good = old_misfit < _IN_SAMPLE_GAIN * new_misfit
            if grid_layers(run.map):  # among so many modes, that sum cannot see a single scalar
                change = namespace(new).log(new.metric.scale / old.metric.scale)
                is_as_good &= abs(change).max() < np.log(_CLEAR_CHANGE)
            new = choose(run.status.warm.has_tuning & is_as_good, old, new)
        old_width = _widest(setup, old.metric, new.rank)
        new_width = _widest(setup, new.metric, new.rank)
        return Refit(self.offer(setup, run, new), new_width < _STRETCH_GROWTH * old_width)

    def for_kernel(self, setup: Setup, metric: LowRank, rank: int | None) -> Metric:
        rank = setup.max_rank if rank is None else rank
        # Whitening needs the metric's inverse, which is cheap only in the low-rank form.
        if rank == setup.dimension and not setup.spec.needs_whitened_density:
            return fisher_fit.as_dense(metric)
        return Diagonal(metric.scale) if rank == 0 else _first_directions(metric, rank)

    def for_review(self, setup: Setup, run: Run) -> Metric:
        if setup.max_rank == 0:
            return Diagonal(run.metric.scale)
        rank = run.status.metric.rank
        on_host = namespace(run.metric, rank) is np
        return _first_directions(run.metric, rank) if on_host else run.metric

    def narrowest_scale(self, status: Status) -> Numeric:
        return 1.0

    def calibrate(self, setup: Setup, run: Run, draws: Draws) -> Run:
        return run


def _first_directions(metric: LowRank, rank: int) -> LowRank:
    """Without the idle directions, so that a product costs only d times the rank."""
    return LowRank(metric.scale, metric.directions[:rank], metric.stretch[:rank])


def _fisher_divergence(metric: LowRank | Diagonal, draws: Draws) -> Numeric:
    """Up to a constant, that of the whitened target from a standard normal."""
    position = draws.x / metric.scale
    if isinstance(metric, LowRank):
        ones = namespace(metric).ones_like(metric.scale)
        position = LowRank(ones, metric.directions, 1 / metric.stretch).apply(position)
    return ((metric.apply_transpose(draws.g) + position) ** 2).sum()


def _widest(setup: Setup, metric: LowRank, rank: Numeric) -> Numeric:
    """The largest stretch of a low-rank metric, or 1 for a dense one.

    A wide direction that is spread over many coordinates slows none of them visibly. The only sign
    that the chains have yet to cross it is that its stretch keeps growing.
    """
    xp = namespace(metric)
    return xp.where(rank < setup.dimension, metric.stretch.max(initial=_SMALL_STRETCH), 1)

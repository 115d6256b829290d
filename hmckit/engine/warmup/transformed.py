"""The rules that stand for a user's transforms, and the rule for a metric that the user holds.

The transforms themselves run within a block, in `engine/transform_loop.py`. These rules pool what
they proposed there over the chains.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax

from hmckit.adapt.decompositions import triangular_factor
from hmckit.adapt.fisher_fit import as_dense
from hmckit.base import Numeric, PyTree
from hmckit.control import choose, conform
from hmckit.dynamics import metrics
from hmckit.dynamics.metrics import Dense, Diagonal, LowRank
from hmckit.engine.setup import Setup
from hmckit.engine.state import Run
from hmckit.engine.warmup.fit import Fit
from hmckit.engine.warmup.metric import MetricRule
from hmckit.engine.warmup.metric_forms import is_ours, on_rows, variances
from hmckit.engine.warmup.observations import Observations, is_near_one
from hmckit.engine.warmup.rule import Refit, Rule, with_field
from hmckit.trees import namespace

# A transform cannot say when it has converged, so it gets at least so many draws of each chain.
# By then a built-in one, whose windows double, has finished a window of 80 steps.
_FEWEST_DRAWS = 160


class TransformMemory(NamedTuple):
    """What one chain keeps for one of the user's transforms.

    Attributes:
        tuning: The transform's own memory.
        latest: The metric that its `update` last returned, if it tunes the metric.
        proposal: The value that its `final` gave at the end of the latest block.
        restarts: Whether it must start afresh at the next block.
        log_change: The log of the factor by which a new metric has changed its field's units,
            which it must be told of at the next block.
    """

    tuning: PyTree
    latest: Any
    proposal: Any
    restarts: Numeric
    log_change: Numeric


@dataclass(frozen=True)
class Transformed(Rule):
    """A step size or a length that a user's transform tunes. The chains' geometric mean is used."""

    field: str

    runs_transform = True

    def offer(self, setup: Setup, run: Run, value: Any) -> Run:
        return with_field(run, self.field, value)

    def restart(self, run: Run) -> Run:
        return _with_memory(run, self.field, restarts=True)

    def after_block(self, setup: Setup, run: Run) -> Run:
        xp = namespace(run.chains)
        proposals = setup.gather(run.chains.transform_memory[self.field].proposal)
        return with_field(run, self.field, xp.exp(xp.log(proposals).mean()))

    def refit(self, setup: Setup, run: Run, seen: Observations) -> Refit:
        if self.field == "step_size":
            value = run.status.step.size
            factor = seen.new.step_factor
        else:
            value = run.status.length
            factor = seen.new.length_factor
        run = with_field(run, self.field, value * factor)
        run = _with_memory(run, self.field, log_change=namespace(factor).log(factor))
        return Refit(run, is_near_one(factor) & (run.status.num_draws >= _FEWEST_DRAWS))


@dataclass(frozen=True)
class TransformedMetric(MetricRule):
    """A metric that a user's transform tunes. The average of the chains' metrics is used."""

    runs_transform = True

    def start(self, setup: Setup, run: Run, held: Any) -> Run:
        first_chain = jax.tree.map(lambda x: x[0], run.chains.transform_memory["metric"].proposal)
        return run._replace(metric=first_chain)

    def offer(self, setup: Setup, run: Run, value: Fit) -> Run:
        if not is_ours(run.metric):  # only the transform can make a metric of its own class
            return run
        return run._replace(metric=conform(_in_form_of(run.metric, value.metric), run.metric))

    def restart(self, run: Run) -> Run:
        return _with_memory(run, "metric", restarts=True)

    def refit(self, setup: Setup, run: Run, seen: Observations) -> Refit:
        xp = namespace(run.chains)
        memory = run.chains.transform_memory["metric"]
        metric = conform(_average(setup.gather_for_fit(memory.proposal)), run.metric)
        spreads = variances(on_rows(metric, setup.dimension))
        is_usable = (xp.isfinite(spreads) & (spreads > 0)).all() & ~setup.any(memory.restarts)
        run = run._replace(metric=choose(is_usable, metric, run.metric))
        run = self.calibrate(setup, run, seen.draws)
        return Refit(run, run.status.num_draws >= _FEWEST_DRAWS)


@dataclass(frozen=True)
class HeldMetric(MetricRule):
    """A metric that keeps the value which the user gave, with any reparameterisation in it."""

    is_held = True

    def start(self, setup: Setup, run: Run, held: Any) -> Run:
        layers, linear = metrics.split(held)
        return run._replace(metric=linear, map=layers)

    def refit(self, setup: Setup, run: Run, seen: Observations) -> Refit:
        return Refit(self.calibrate(setup, run, seen.draws), is_steady=True)


def _with_memory(run: Run, field: str, **changes: Numeric) -> Run:
    """The run with the same changes to every chain's memory for one transform."""
    memory = run.chains.transform_memory[field]
    changed = conform(memory._replace(**changes), memory)
    return run.with_chains(transform_memory=run.chains.transform_memory | {field: changed})


def _in_form_of(form: Any, fitted: LowRank) -> Any:
    """As much of one of the default's fits as a metric of another form can hold."""
    xp = namespace(form, fitted)
    if isinstance(form, Dense):
        return as_dense(fitted)
    if isinstance(form, Diagonal):
        return Diagonal(xp.sqrt(metrics.marginal_variances(fitted)))
    rank = len(form.stretch)
    directions = xp.concatenate([fitted.directions, xp.zeros_like(form.directions)])
    stretch = xp.concatenate([fitted.stretch, xp.ones_like(form.stretch)])
    return LowRank(fitted.scale, directions[:rank], stretch[:rank])


def _average(each: Any) -> Any:
    """One metric from those of several chains. If they are all equal, it is equivalent to them."""
    xp = namespace(each)
    if isinstance(each, Dense):
        # Average the covariances SSᵀ, since their square roots are not unique.
        num_chains, d, _ = each.factor.shape
        stacked = each.factor.mT.reshape(num_chains * d, d) / num_chains**0.5
        return Dense(triangular_factor(stacked).mT)
    if isinstance(each, Diagonal | LowRank):
        # Different sets of directions have no average, so the first chain's are taken.
        first = jax.tree.map(lambda x: x[0], each)
        return first._replace(scale=xp.sqrt((each.scale**2).mean(axis=0)))
    return jax.tree.map(lambda x: x.mean(axis=0) if x.dtype.kind == "f" else x[0], each)

"""The second stage of warm-up: all chains tune one set of `Params` for the real kernel.

The step size adapts at every draw. Reviews, which come ever less often, look at the later
half of the draws. When one finds enough evidence and little change, a last stretch tunes the
step size alone.
"""

from typing import Any, NamedTuple

import numpy as np

from hmckit.adapt import dual_averaging, energy_variance
from hmckit.adapt.fisher_fit import LARGEST_SCALE, history_size
from hmckit.base import Adaptation, Info, Params, State
from hmckit.driver.recipes import Recipe
from hmckit.driver.tuning.approach import Approach, lie_apart
from hmckit.driver.tuning.history import (
    History,
    Snapshot,
    climb,
    draws_pooled,
    stacked,
    typical_spread,
)
from hmckit.driver.tuning.metric import draws_for_dense, fit_metric, from_scale
from hmckit.driver.tuning.review import review
from hmckit.dynamics.metrics import marginal_variances

MAX_DRAWS = 1000
_MAX_MEMBERS = 64
# Draws of all chains. Once one minor mode is known, the best so far may well be another.
_WATCH_FOR_MODES = 2000
_LARGEST_SPIKE = 50  # times the target of the energy variance
_FALLBACK_FROM = 75  # draws; before that, trouble may just be a poor first metric


class Pooled(NamedTuple):
    """The state of this stage."""

    params: Params
    step_tuning: Any
    target: float  # of the acceptance, or of the energy variance
    members: np.ndarray  # the chains that are pooled
    agreed: bool  # the chains were all at one height when the stage began
    moved: tuple[int, ...]
    history: History = ()
    num_draws: int = 0
    last_review: int = 0
    bias: tuple[float, int] | None = None  # over the step size squared, and its coordinate
    used_fallback: bool = False
    capped: bool = False
    status: str = "learning"  # then "finishing" and "done"; or "split" if the chains part


def start(recipe: Recipe, approach: Approach, states: State) -> Pooled:
    """Begin with a metric fitted to the last draws of the chains that have arrived."""
    d, own, members = states.position.shape[1], approach.params, _members(approach)
    metric = from_scale(np.median(np.sqrt(marginal_variances(own.metric))[members], axis=0))
    if len(approach.history) >= 3:
        metric = fit_metric(draws_pooled(stacked(approach.history, members)), metric)
    step_size = min(np.median(own.step_size[members]), d**-0.25) * recipe.step_unit(d)
    params = Params(step_size, recipe.first_length(d), metric)
    stage = Pooled(params, None, recipe.target, members, approach.agreed, approach.moved)
    return _restart(recipe, stage._replace(capped=approach.capped), states)


def update(
    recipe: Recipe, stage: Pooled, states: State, statistics: dict[str, np.ndarray], left: float
) -> Pooled:
    """Adapt to one more draw of each chain. `left` draws remain, if their number is fixed."""
    statistics = {name: x[stage.members].astype(float) for name, x in statistics.items()}
    stage = _remember(stage, states, statistics)
    info = _pooled_info(recipe, statistics, stage.history[-1])
    if recipe.tolerance:  # one near-instability would be read by the ε⁶ law, and cut far too deep
        limit = _LARGEST_SPIKE * stage.target * states.momentum.shape[1]
        info = info._replace(energy_error=np.minimum(info.energy_error, limit**0.5))
    tuner = _step_tuner(recipe, stage)
    params, step_tuning = tuner.update(stage.step_tuning, stage.params, _example(states), info)
    stage = stage._replace(params=_limited(recipe, stage, params), step_tuning=step_tuning)

    block, since = _block(stage), stage.num_draws - stage.last_review
    if recipe.length_rule == "decoherence":  # each of its draws has the evidence of many steps
        block = min(block, 25)
    if left == 0 or (stage.status == "finishing" and since >= block):
        return _averaged(recipe, stage)._replace(status="done")
    due = since >= max(block, stage.last_review // 4) or (left == block and since >= 8)
    if stage.status == "finishing" or not due or left < block / 2:
        return stage
    return _reviewed(recipe, _averaged(recipe, stage), states, open_ended=left == np.inf)


def _reviewed(recipe: Recipe, stage: Pooled, states: State, open_ended: bool) -> Pooled:
    window = stacked(stage.history)
    recent = min(stage.num_draws - stage.last_review, len(stage.history) - 1)
    if open_ended and stage.agreed and lie_apart(window.logdensity[:, -recent:], states):
        return stage._replace(status="split")
    found = review(recipe, stage.params, stage.target, window, recent)
    watch = min(_WATCH_FOR_MODES / len(stage.members), MAX_DRAWS / 2) if stage.moved else 0
    ready = found.steady and stage.num_draws >= max(found.draws_needed, 2 * _block(stage), watch)
    ran_away = abs(states.position).max() > LARGEST_SCALE
    capped = open_ended and not ready and bool(ran_away or stage.num_draws >= MAX_DRAWS)
    stage = stage._replace(
        params=found.params,
        target=found.target,
        bias=found.bias,
        last_review=stage.num_draws,
        capped=capped or stage.capped,
        status="finishing" if capped or (open_ended and ready) else "learning",
    )
    if recipe.fallback and found.needs_fallback and (ready or stage.num_draws >= _FALLBACK_FROM):
        unit = recipe.step_unit(states.position.shape[1])
        params = Params(found.params.step_size / unit, np.inf, found.params.metric)
        stage = stage._replace(params=params, used_fallback=True, status="learning")
    return _restart(recipe, stage, states)


def _remember(stage: Pooled, states: State, statistics: dict[str, np.ndarray]) -> Pooled:
    members, (step_size, _, metric), d = stage.members, stage.params, states.position.shape[1]
    time = statistics["num_steps"][:, None] * step_size
    snapshot = Snapshot(
        states.position[members],
        states.gradient[members],
        states.logdensity[members],
        statistics["diverged"],
        (time * metric.apply(states.momentum[members, :d])).astype(states.position.dtype),
    )
    num_draws, affordable = stage.num_draws + 1, max(9, history_size(d) // len(members))
    # Early draws are stale, but a dense fit that includes them is better than none.
    for_dense = np.nan_to_num(1.25 * draws_for_dense(d) / len(members), posinf=0)
    keep = min(max(num_draws // 2, _block(stage), int(for_dense)) + 1, affordable)
    return stage._replace(history=(*stage.history, snapshot)[-keep:], num_draws=num_draws)


def _members(approach: Approach) -> np.ndarray:
    """The chains to pool: all but stragglers, which lie far below the rest and still climb."""
    straggling = np.zeros(len(approach.settled), bool)
    if len(approach.history) >= 2:
        logdensity = stacked(approach.history).logdensity
        height = logdensity.mean(axis=1)
        spread = typical_spread(approach.params.metric.dimension)
        spread = max(spread, logdensity[height.argmax()].std())
        straggling = (height < height.max() - 10 * spread) & (climb(logdensity) > 2 * spread)
    return np.flatnonzero(~straggling)[:_MAX_MEMBERS]


def _block(stage: Pooled) -> int:
    """The fewest draws between reviews."""
    return int(np.clip(100 // len(stage.members), 20, 50))


def _step_tuner(recipe: Recipe, stage: Pooled) -> Adaptation:
    if recipe.tolerance is None:
        # Near 1, the acceptance says less about the step, so it must be weighed more.
        return dual_averaging(stage.target, shrinkage=0.05 + (1 - stage.target))
    return energy_variance(stage.target)


def _restart(recipe: Recipe, stage: Pooled, states: State) -> Pooled:
    params = _limited(recipe, stage, stage.params)
    step_tuning = _step_tuner(recipe, stage).init(params, _example(states))
    return stage._replace(params=params, step_tuning=step_tuning)


def _averaged(recipe: Recipe, stage: Pooled) -> Pooled:
    params = _step_tuner(recipe, stage).final(stage.step_tuning, stage.params)
    return stage._replace(params=_limited(recipe, stage, params))


def _limited(recipe: Recipe, stage: Pooled, params: Params) -> Params:
    d = params.metric.dimension
    limit = recipe.step_unit(d) * min(params.length / recipe.length_unit(d), 2.0)
    if stage.bias and recipe.tolerance:
        limit = min(limit, (recipe.tolerance / (stage.bias[0] + 1e-30)) ** 0.5)
    return params._replace(step_size=np.float64(min(params.step_size, limit)))


def _example(states: State) -> State:
    """What the step tuners read of a state: its dimension, and a dtype to work in."""
    return State(None, np.float64(0), None, states.momentum[0], None)


def _pooled_info(recipe: Recipe, statistics: dict[str, np.ndarray], snapshot: Snapshot) -> Info:
    acceptance, error = statistics["acceptance"], statistics["energy_error"]
    if recipe.tunes_on_energy:
        acceptance = np.exp(-error.clip(0))
    # No step is small enough to avoid a wall. So the steps before one count as accepted.
    acceptance = np.where(error == np.inf, 1 - 1 / statistics["num_steps"].clip(1), acceptance)
    return Info(*[None] * len(Info._fields))._replace(
        acceptance=acceptance.mean(),
        energy_error=np.sqrt(statistics["energy_variance"].mean()),
        diverged=snapshot.diverged.mean(),
    )

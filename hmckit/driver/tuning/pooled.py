"""The second stage of warm-up: all chains tune one set of `Params` for the real kernel.

The step size adapts at every draw. At reviews, which come ever less often, the metric and
the length are fitted to the later half of the draws. When a review finds that there is
enough evidence and little left to gain, a last stretch tunes the step size alone.
"""

from typing import Any, NamedTuple

import numpy as np

from hmckit.adapt import dual_averaging, energy_variance, fisher_fit
from hmckit.base import Adaptation, Info, Metric, Params, State
from hmckit.driver.recipes import Recipe
from hmckit.driver.tuning import lengths
from hmckit.driver.tuning.approach import Approach
from hmckit.driver.tuning.bias import worst_bias
from hmckit.driver.tuning.history import (
    History,
    Snapshot,
    climb,
    draws_pooled,
    stacked,
    typical_spread,
)
from hmckit.dynamics.metrics import (
    Diagonal,
    LowRank,
    marginal_variances,
)

MAX_DRAWS = 1000
_MAX_MEMBERS = 64
_MAX_STEPS = 512  # of a mean trajectory, so that a jittered one stays under the kernels' cap
DEBUG = False


class Pooled(NamedTuple):
    """The state of this stage."""

    params: Params
    step_tuning: Any
    target: float  # of the acceptance, or of the energy variance
    members: np.ndarray  # the chains that are pooled
    history: History = ()
    num_draws: int = 0
    last_review: int = 0
    next_review: int = 0
    max_step: float = np.inf
    bias: tuple[float, int] | None = None  # over the step size squared, and its coordinate
    finishing: bool = False
    used_fallback: bool = False
    capped: bool = False
    moved: tuple[int, ...] = ()
    done: bool = False


def start(recipe: Recipe, approach: Approach, states: State) -> Pooled:
    """Begin with a metric fitted to the last draws of the chains that have arrived."""
    d, own = states.position.shape[1], approach.params
    members = _members(stacked(approach.history).logdensity if approach.history else None, states)
    scale = np.median(np.sqrt(marginal_variances(own.metric))[members], axis=0)
    metric = _in_form(LowRank(scale, np.zeros((0, d)), np.zeros(0)))
    if len(approach.history) >= 3:
        metric = _fit_metric(draws_pooled(stacked(approach.history, members)), metric)
    step_size = min(np.median(own.step_size[members]), d**-0.25) * recipe.step_unit(d)
    params = Params(step_size, recipe.shortest_length(d), metric)
    stage = Pooled(params, None, recipe.target, members, next_review=_block(members))
    return _restart(recipe, stage, states)


def update(
    recipe: Recipe, stage: Pooled, states: State, statistics: dict[str, np.ndarray], left: float
) -> Pooled:
    """Adapt to one more draw of each chain. `left` draws remain, if their number is fixed."""
    members, params, d = stage.members, stage.params, states.position.shape[1]
    time = statistics["num_steps"][members, None] * np.asarray(
        params.step_size, states.position.dtype
    )
    snapshot = Snapshot(
        states.position[members],
        states.gradient[members],
        states.logdensity[members],
        statistics["diverged"][members] / stride(recipe, params),
        time * params.metric.apply(states.momentum[members, :d]).astype(time.dtype),
    )
    num_draws, block = stage.num_draws + 1, _block(members)
    keep = min(max(num_draws // 2, block) + 1, max(9, fisher_fit.history_size(d) // len(members)))
    stage = stage._replace(history=(*stage.history, snapshot)[-keep:], num_draws=num_draws)

    if recipe.tunes_on_energy:
        statistics = statistics | {"acceptance": np.exp(-statistics["energy_error"].clip(0))}
    tuner, info = _step_tuner(recipe, stage), _pooled_info(statistics, snapshot, members)
    params, step_tuning = tuner.update(stage.step_tuning, params, _first(states), info)
    stage = stage._replace(params=_limited(stage, params), step_tuning=step_tuning)
    if left == 0 or (stage.finishing and num_draws >= stage.next_review and np.isinf(left)):
        return finish(recipe, stage)
    if stage.finishing or (num_draws < stage.next_review and left != block) or left < block / 2:
        return stage
    if min(num_draws - stage.last_review, len(stage.history)) < 8:
        return stage
    stage = _review(recipe, stage._replace(params=finish(recipe, stage).params))
    return _restart(recipe, stage._replace(finishing=stage.finishing and np.isinf(left)), states)


def finish(recipe: Recipe, stage: Pooled) -> Pooled:
    """Settle on the averaged step size."""
    params = _step_tuner(recipe, stage).final(stage.step_tuning, stage.params)
    return stage._replace(params=_limited(stage, params), done=True)


def stride(recipe: Recipe, params: Params) -> int:
    """Steps in a draw. One step of MCLMC goes too short a way to be worth keeping."""
    if recipe.length_rule != "decoherence":
        return 1
    return int(np.clip(np.round(np.mean(params.length / params.step_size)), 1, _MAX_STEPS))


def _review(recipe: Recipe, stage: Pooled) -> Pooled:
    window, (step_size, length, metric) = stacked(stage.history), stage.params
    num_members, size, d = window.position.shape
    recent, block = min(stage.num_draws - stage.last_review, size - 1), _block(stage.members)
    mixing, draws = lengths.measure_mixing(window, recent), draws_pooled(window)

    fitted = _fit_metric(draws, metric)
    old_force, new_force = (np.mean(m.apply_transpose(draws.g) ** 2) for m in (metric, fitted))
    old_width, new_width = (
        np.max(draws.x.var(axis=0) / marginal_variances(m)) for m in (metric, fitted)
    )
    eased = np.sqrt((old_force + 1e-9) / (new_force + 1e-9)).clip(1e-3, 10)
    factor = 1.0
    if recipe.length_rule == "trajectory":
        factor = lengths.trajectory_factor(mixing)
    elif recipe.length_rule == "decoherence":
        travelled = stride(recipe, stage.params) * step_size
        factor = lengths.decoherence_factor(mixing, travelled, length)
    narrowed = min(1.0, np.sqrt((new_width + 1e-9) / (old_width + 1e-9)) * 1.3)
    params = Params(
        step_size * eased, max(length * factor * narrowed, recipe.shortest_length(d)), fitted
    )

    diverged = window.diverged[:, -recent:].mean()
    target = stage.target
    if recipe.tolerance is None:
        if diverged > 0.005 and stage.last_review > 0:
            target = max(target, min(1 - (1 - target) * 0.6, 0.95))
    else:
        effective = num_members * size * min(mixing.mean_jump, 1) / 2
        bias, coordinate = worst_bias(window, fitted, recipe.integrator, effective)
        bias /= recipe.step_unit(d) ** 2
        max_step = (recipe.tolerance / (bias + 1e-30)) ** 0.5
        stage = stage._replace(max_step=max_step, bias=(bias, coordinate))

    steps = params.length / params.step_size * recipe.step_unit(d) / recipe.length_unit(d)
    hardness = steps / (1.5 * d**0.25)
    later = stage.num_draws / 2
    enough = later * mixing.jump >= 4 and later * num_members * mixing.jump >= 60
    steady = factor < 1.3 and 0.7 < eased < 1.4 and narrowed > 0.7 and target == stage.target
    level = climb(window.logdensity).mean() < max(
        typical_spread(d), window.logdensity.std(axis=1).mean()
    )
    wanted = block * np.clip(2 * hardness, 2, 10)
    ready = bool(enough and steady and level and stage.num_draws >= wanted)
    capped = not ready and stage.num_draws >= MAX_DRAWS
    gap = block if ready or capped else max(block, stage.num_draws // 3)
    if DEBUG:
        print(
            f"  n={stage.num_draws} eps={step_size / recipe.step_unit(d):.3f} T={length / recipe.length_unit(d):.2f} J={mixing.jump:.2f} slope={mixing.slope:.2f} mJ={mixing.mean_jump:.2f} f={factor:.2f} eased={eased:.2f} narrow={narrowed:.2f} div={diverged:.3f} tgt={target:.3g} hard={hardness:.1f} level={level} lp={window.logdensity.mean():.1f} max={stage.max_step / recipe.step_unit(d):.3f} {type(fitted).__name__} {len(getattr(fitted, 'stretch', [])) and (fitted.stretch != 1).sum()}"
        )
    return stage._replace(
        params=params,
        target=target,
        last_review=stage.num_draws,
        next_review=stage.num_draws + gap,
        finishing=ready or capped,
        capped=capped,
    )


def _fit_metric(draws: fisher_fit.Draws, previous: Metric) -> Metric:
    d, scale = draws.x.shape[1], np.sqrt(marginal_variances(previous))
    if draws.count < 3:
        return previous
    scale = (fisher_fit.better_scale if len(draws.x) >= 64 else fisher_fit.fit_scale)(draws, scale)
    rank = min(fisher_fit.MAX_RANK, int(draws.count) // 8, d)
    if draws.count > 1.1 * d + 2 and d <= 512:
        return _in_form(fisher_fit.fit_dense(draws, scale))
    if len(draws.x) >= 32 and rank:
        return _in_form(fisher_fit.fit_low_rank(draws, scale, rank))
    return _in_form(LowRank(scale, np.zeros((0, d)), np.zeros(0)))


def _in_form(metric: LowRank) -> Metric:
    """The cheapest of a few forms, since each new shape means another compilation."""
    matters = abs(np.log(metric.stretch)) > 0.2
    if metric.dimension > fisher_fit.ALWAYS_DENSE and not matters.any():
        return Diagonal(metric.scale)
    if metric.dimension <= 4 * fisher_fit.MAX_RANK or matters.sum() > fisher_fit.MAX_RANK:
        return fisher_fit.as_dense(metric)
    spare = fisher_fit.MAX_RANK - matters.sum()
    directions = np.pad(metric.directions[matters], ((0, spare), (0, 0)))
    return LowRank(metric.scale, directions, np.append(metric.stretch[matters], np.ones(spare)))


def _members(logdensity: np.ndarray | None, states: State) -> np.ndarray:
    """The chains to pool: all but stragglers, which lie far below the rest and still climb."""
    if logdensity is None or logdensity.shape[1] < 2:
        return np.arange(len(states.position))[:_MAX_MEMBERS]
    spread, height = typical_spread(states.position.shape[1]), logdensity.mean(axis=1)
    spread = max(spread, logdensity[height.argmax()].std())
    straggling = (height < height.max() - 10 * spread) & (climb(logdensity) > 2 * spread)
    return np.flatnonzero(~straggling)[:_MAX_MEMBERS]


def _block(members: np.ndarray) -> int:
    """The fewest draws between reviews."""
    return int(np.clip(100 // len(members), 16, 50))


def _step_tuner(recipe: Recipe, stage: Pooled) -> Adaptation:
    if recipe.tolerance is None:
        return dual_averaging(stage.target, shrinkage=0.25)
    return energy_variance(stage.target)


def _restart(recipe: Recipe, stage: Pooled, states: State) -> Pooled:
    params = _limited(stage, stage.params)
    step_tuning = _step_tuner(recipe, stage).init(params, _first(states))
    return stage._replace(params=params, step_tuning=step_tuning)


def _limited(stage: Pooled, params: Params) -> Params:
    step_size = min(params.step_size, stage.max_step, stage.params.length)
    return params._replace(step_size=np.float64(step_size))


def _first(states: State) -> State:
    """What the step tuners read of a state: its dimension, and a dtype to work in."""
    return State(None, np.float64(0), None, states.momentum[0], None)


def _pooled_info(
    statistics: dict[str, np.ndarray], snapshot: Snapshot, members: np.ndarray
) -> Info:
    return Info(*[None] * len(Info._fields))._replace(
        acceptance=statistics["acceptance"][members].mean(dtype=float),
        energy_error=np.sqrt(statistics["energy_variance"][members].mean(dtype=float)),
        diverged=snapshot.diverged.mean(dtype=float),
    )

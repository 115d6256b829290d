"""What a window of pooled draws recommends: the metric, the length and the aim of the step."""

from typing import NamedTuple

import numpy as np

from hmckit.adapt.fisher_fit import ALWAYS_DENSE, Draws
from hmckit.base import Numeric
from hmckit.control import choose
from hmckit.diagnostics import power_law
from hmckit.dynamics.metrics import LowRank, marginal_variances
from hmckit.engine.setup import Setup
from hmckit.engine.state import Status
from hmckit.engine.warmup import lengths
from hmckit.engine.warmup.bias import worst_bias
from hmckit.engine.warmup.metric import (
    draws_for_dense,
    fisher_divergence,
    fit_metric,
    in_use,
    nonlinearity,
)
from hmckit.engine.warmup.window import Window
from hmckit.trees import namespace

_HIGHEST_ACCEPTANCE = 0.96
_HALVING_CURVE = 0.09  # the nonlinearity at which the rejection rate to aim at is halved
_LARGEST_CHANGE = 1.4  # of the step, length or rejection rate, in a review that is steady
_STRETCH_GROWTH, _SMALL_STRETCH = 1.2, 1.5  # likewise for the widest direction, if it is wide
_IN_SAMPLE_GAIN = 1.5  # by which a new metric can seem better, on the draws it was fitted to
_NARROWING_MARGIN = 1.3  # a smaller gain from a new metric is noise, and keeps the length
_STEP_FACTORS = (1e-3, 10)  # the most that a new metric is trusted to change the step by
_DRIFT_CHAINS = 16  # from so many chains, a drift of less than one spread stands out
_LEAST_DRIFT = 0.15  # spreads; a smaller one moves no mean by a tenth of its sd
# The effective draws of the slowest feature that the later half of the stage must hold:
_EFFECTIVE_EACH = 4
_EFFECTIVE_IN_ALL = 60
_UNADJUSTED_EACH, _UNADJUSTED_IN_ALL = 6, 15  # the second is of the average coordinate
# A hard target has regions that a short stage would miss. These are draws of four chains.
_DRAWS_PER_DIFFICULTY = 40
_MOST_FOR_DIFFICULTY = 250
_MOST_IF_UNADJUSTED = 150
_WAIT_FOR_DENSE, _LONGEST_WAIT = 2.8, 600  # the later half, less rejections, must allow the fit


class Recommendation(NamedTuple):
    status: Status
    metric: LowRank
    steady: Numeric  # little has changed
    draws_needed: Numeric  # in the whole stage, to trust these values


def recommend(
    setup: Setup, status: Status, old_metric: LowRank, own: Window, fresh: Numeric
) -> Recommendation:
    """Of this shard's window, the last `fresh` draws were made under the present tuning."""
    xp = namespace(own.rows)
    rules = setup.rules
    window = own._replace(rows=setup.members(own.rows))
    old = in_use(old_metric, status.rank)
    draws = window.draws_pooled()
    mixing = lengths.measure_mixing(window, old, fresh)
    metric, rank = fit_metric(setup, window, old_metric)
    if setup.may_be_warm:  # an earlier run's metric rests on more draws than this window has
        old_fit, new_fit = (fisher_divergence(m, draws) for m in (old_metric, metric))
        as_good = status.is_warm & (old_fit < _IN_SAMPLE_GAIN * new_fit)
        metric, rank = choose(as_good, (old_metric, status.rank), (metric, rank))
    fitted = in_use(metric, rank)
    curved, force_is_bounded = nonlinearity(setup, draws, fitted)
    failures, cost = (
        setup.gather(own.mean(count, fresh)).mean() / status.steps_per_draw
        for count in (own.rows.diverged, own.rows.num_gradients)
    )
    drifting = _is_drifting(setup, own)
    step_factor, narrowing = _carried_over(setup, draws, old, fitted)

    new = status._replace(step_size=status.step_size * step_factor, rank=rank)
    new = new._replace(jump=mixing.jump, divergence_rate=failures, cost=cost)
    new = new._replace(tail_at=power_law.suspect(draws.x, draws.g))
    if rules.has_trajectories:
        length = lengths.trajectory_length(setup, mixing, new.length, narrowing, curved, failures)
        new = new._replace(length=length)
    elif rules.traits.length == "decoherence":
        length = lengths.decoherence_length(
            mixing, new.length, new.steps_per_draw * status.step_size
        )
        new = new._replace(length=xp.maximum(length * narrowing, setup.first_length))
    if rules.tolerance is not None:
        effective = len(window.rows.position) * window.size * xp.minimum(mixing.mean_jump, 1) / 2
        worst, coordinate = worst_bias(window, fitted, rules.traits.integrator, effective)
        estimated = new._replace(bias=worst / setup.step_unit**2, bias_at=coordinate)
        new = choose(drifting, new, estimated)  # until they rest, long steps arrive sooner
    elif rules.raises_acceptance:
        # Under a bounded force no step is unstable, so a shorter one would gain nothing.
        target = _acceptance_for(setup, xp.where(force_is_bounded, 0, curved))
        new = new._replace(target=xp.maximum(target, (target + status.target) / 2))

    steady = ~drifting & (
        _widest(setup, metric, rank) < _STRETCH_GROWTH * _widest(setup, old_metric, rank)
    )
    steady &= _is_near_one(step_factor) & (_LARGEST_CHANGE * (1 - new.target) > 1 - status.target)
    if rules.traits.length:
        steady &= _is_near_one(new.length / status.length)
    return Recommendation(new, metric, steady, _draws_needed(setup, new, mixing))


def _is_near_one(ratio: Numeric) -> Numeric:
    return (ratio > 1 / _LARGEST_CHANGE) & (ratio < _LARGEST_CHANGE)


def _is_drifting(setup: Setup, window: Window) -> Numeric:
    """Whether the log density is still rising or falling, over all chains."""
    climbs, sds = setup.gather((window.climb, window.sd(window.rows.logdensity)))
    spread = namespace(sds).maximum(setup.spread, sds.mean())
    visible = float(np.clip((_DRIFT_CHAINS / setup.num_chains) ** 0.5, _LEAST_DRIFT, 1))
    return abs(climbs.mean()) > visible * spread


def _carried_over(
    setup: Setup, draws: Draws, old: LowRank, new: LowRank
) -> tuple[Numeric, Numeric]:
    """The factors by which a new metric changes the step size and the length."""
    xp = namespace(draws)
    old_force, new_force = ((m.apply_transpose(draws.g) ** 2).sum() + 1e-9 for m in (old, new))
    width = xp.mean if setup.rules.traits.length == "decoherence" else xp.max
    squares = (draws.x**2).sum(axis=0)
    old_width, new_width = (width(squares / marginal_variances(m)) + 1e-9 for m in (old, new))
    step_factor = xp.nan_to_num(xp.sqrt(old_force / new_force), nan=1)
    narrowing = xp.nan_to_num(_NARROWING_MARGIN * xp.sqrt(new_width / old_width), nan=1)
    return xp.clip(step_factor, *_STEP_FACTORS), xp.minimum(narrowing, 1)


def _widest(setup: Setup, metric: LowRank, rank: Numeric) -> Numeric:
    """A wide direction among many coordinates shows in none of them, only in this growing."""
    xp = namespace(metric)
    return xp.where(rank < setup.dimension, xp.maximum(metric.stretch.max(), _SMALL_STRETCH), 1)


def _acceptance_for(setup: Setup, curved: Numeric) -> Numeric:
    """Where curvature varies, a step that suits the bulk gets stuck in the tails."""
    xp = namespace(curved)
    usual = setup.rules.target
    rejection = xp.maximum((1 - usual) / (1 + curved / _HALVING_CURVE), 1 - _HIGHEST_ACCEPTANCE)
    # In many dimensions, the step is far from unstable at any acceptance.
    return xp.maximum(usual, 1 - rejection * max(1, setup.dimension / ALWAYS_DENSE) ** 0.5)


def _draws_needed(setup: Setup, status: Status, mixing: lengths.Mixing) -> Numeric:
    """Estimates come from the later half of the draws, in which the slowest feature must mix."""
    xp = namespace(mixing)
    count = setup.num_chains
    steps = lengths.steps_per_trajectory(setup, status.step_size, status.length)
    for_difficulty = _DRAWS_PER_DIFFICULTY * lengths.difficulty(setup, steps)
    share = min(1, 4 / count) ** 0.5
    if setup.rules.tolerance is None:
        needed = 2 * max(_EFFECTIVE_EACH, _EFFECTIVE_IN_ALL / count) / mixing.jump
        needed = xp.maximum(needed, share * xp.minimum(for_difficulty, _MOST_FOR_DIFFICULTY))
    else:  # its draws are long, and its length rests on the average coordinate
        average = 2 * max(_EFFECTIVE_EACH, _UNADJUSTED_IN_ALL / count) / mixing.mean_jump
        needed = xp.maximum(2 * _UNADJUSTED_EACH / mixing.jump, average)
        needed = xp.maximum(needed, share * xp.minimum(for_difficulty, _MOST_IF_UNADJUSTED))
    for_dense = _WAIT_FOR_DENSE * draws_for_dense(setup.dimension) / count
    if for_dense > _LONGEST_WAIT:
        return needed
    slow = (mixing.jump < lengths.SLOW) | (status.length > _NARROWING_MARGIN * setup.first_length)
    return xp.where(slow, xp.maximum(needed, for_dense), needed)

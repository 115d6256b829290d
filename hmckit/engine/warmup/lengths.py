"""Rules for `Params.length`, and for how many steps make a draw."""

import math
from typing import NamedTuple

from hmckit.adapt.decoherence_length import DECOHERENCE_PER_SAMPLE
from hmckit.base import Metric, Numeric
from hmckit.engine.setup import Setup
from hmckit.engine.warmup.window import Window
from hmckit.trees import namespace

MAX_STEPS = 512  # in a draw of several transitions
_LONGEST_TRAJECTORY = 680  # steps, which the jitter keeps under a kernel's cap of 1,024
SLOW, _WANTED_JUMP = 0.5, 0.6  # a slowest feature with a smaller jump is worth a longer trajectory
MANY_FAILURES, _WANTED_FAILURES = 0.1, 0.4  # the share of trajectories, and walls met in each
# A longer trajectory pays while d log(ESS) / d log(length) is near 1. Between these, it stays.
_WORTH_GROWING = 0.7
_WORTH_SHRINKING = 0.4
_SHRINK = 0.8
_CURVED, _CURVED_EXTRA = 0.25, 0.67  # from this nonlinearity, the least length is so much longer
_SOFTNESS = 4  # of the minimum over features, as the hard one is mostly noise
_LEAST_JUMP = 1e-3
# Taken about its own mean, n draws of a random walk seem to jump by 3/n, give or take as much.
_RANDOM_WALK_JUMP = 6
_LARGEST_DECOHERENCE_CHANGE = 4
_DIFFICULTY_PER_TRANSITION = 3
_MOST_FOR_DIFFICULTY = 3
# A default run aims at three times the ESS that is warned of, since tails mix more slowly still.
_WANTED_ESS = 1200
_USUAL_DRAWS = 1000
_MOST_TRANSITIONS = 8
# A scale's own tail is heavy, and so are its children's. Their sds need more effective draws.
_WANTED_UNDER_A_MAP = 3 * _WANTED_ESS


class Mixing(NamedTuple):
    """How the slowest features move: each coordinate, and its distance from its mean."""

    jump: Numeric  # 1 minus the correlation between successive draws
    slope: Numeric  # d log(jump) / d log(length): 2 in free flight, 0 once more length is no use
    mean_jump: Numeric  # the same as `jump`, but for the average coordinate


def measure_mixing(window: Window, metric: Metric, fresh: Numeric) -> Mixing:
    """From the last `fresh` transitions of a window, which were made under `metric`."""
    xp = namespace(window.rows)
    position = window.rows.position

    def mean(values: Numeric, count: Numeric = None) -> Numeric:
        return window.mean(values, count).mean(axis=0)

    def jump_of(feature: Numeric, variance: Numeric) -> Numeric:
        return mean(xp.diff(feature, axis=1) ** 2, fresh) / (2 * variance + tiny)

    # A slow coordinate shows its width only between chains. So does one with separate modes, but
    # then each chain mixes too well alone to be a random walk.
    tiny = xp.finfo(position.dtype).tiny
    shifted = position - position[0, -1]
    own = window.centred(position)
    common = shifted - mean(shifted)
    within = mean(own**2)
    overall = mean(common**2)
    apart = jump_of(own, within) * (1 - within / (overall + tiny)) > _RANDOM_WALK_JUMP / window.size
    deviation = xp.where(apart, own, common)

    velocity = metric.apply(window.rows.travel[:, 1:])
    jumps = []
    rates = []
    for feature, derivative in ((deviation, 1), (abs(deviation), xp.sign(deviation[:, 1:]))):
        variance = mean((feature - mean(feature)) ** 2)
        jumps.append(jump_of(feature, variance))
        rate = mean(xp.diff(feature, axis=1) * derivative * velocity, fresh)
        rates.append(xp.where(variance > 0, rate / (variance + tiny), 0))
    jump = xp.clip(xp.nan_to_num(xp.concatenate(jumps)), _LEAST_JUMP / 10, 2)
    # With a power of log(n), one feature that is e times slower weighs as much as n others.
    weight = (jump.min() / jump) ** max(_SOFTNESS, math.log(jump.size))
    rate = xp.nan_to_num(xp.concatenate(rates))
    total = (weight * jump).sum()
    mean_jump = xp.maximum(jump[: position.shape[2]].mean(), _LEAST_JUMP)
    return Mixing(total / weight.sum(), (weight * rate).sum() / total, mean_jump)


def trajectory_length(
    setup: Setup,
    mixing: Mixing,
    length: Numeric,
    narrowing: Numeric,
    curved: Numeric,
    failures: Numeric,
) -> Numeric:
    """Go further while the slowest feature is slow, and gains in step with the cost.

    `narrowing` is what a new metric takes off the widest scale. `failures` is the share of
    trajectories that diverged, which grows with their length if the target has walls.
    """
    xp = namespace(mixing)
    gain = mixing.slope * 2 / (2 - xp.minimum(mixing.jump, 1))  # d log(ESS) / d log(length)
    growth = xp.minimum(xp.sqrt(_WANTED_JUMP / mixing.jump), 1 + gain)
    factor = xp.where((mixing.jump < SLOW) & (gain > _WORTH_GROWING), growth, 1)
    factor = xp.where(gain < _WORTH_SHRINKING, _SHRINK, factor)
    least = setup.first_length * (1 + _CURVED_EXTRA * xp.minimum(curved / _CURVED, 1))
    free = xp.maximum(length * factor * narrowing, xp.minimum(least, 2 * length))
    walls_met = -xp.log1p(-xp.clip(failures, MANY_FAILURES, 1 - MANY_FAILURES))
    walled = length * xp.minimum(1, _WANTED_FAILURES / walls_met)
    return xp.where(failures > MANY_FAILURES, walled, free)


def decoherence_length(mixing: Mixing, length: Numeric, distance_per_draw: Numeric) -> Numeric:
    """Move halfway, in logs, to the paper's L = 0.4·l. The whole way would oscillate."""
    xp = namespace(mixing)
    most = _LARGEST_DECOHERENCE_CHANGE
    draws_per_sample = xp.maximum(2 / mixing.mean_jump - 1, 1)
    wanted = DECOHERENCE_PER_SAMPLE * draws_per_sample * distance_per_draw
    return length * xp.sqrt(xp.clip(wanted / length, 1 / most, most))


def steps_per_trajectory(setup: Setup, step_size: Numeric, length: Numeric) -> Numeric:
    """Steps that cover `length`. NUTS, which has none, is taken to go a quarter of an orbit."""
    length = length if setup.rules.traits.length else setup.first_length
    return length / step_size * setup.step_unit / setup.length_unit


def difficulty(setup: Setup, steps: Numeric) -> Numeric:
    """A target's *difficulty*: a trajectory's steps, over about those on a whitened Gaussian."""
    return steps / setup.dimension**0.25


def within_cap(setup: Setup, step_size: Numeric, length: Numeric) -> Numeric:
    """Under "auto", slow mixing is met with more transitions, and not with capped ones."""
    if not setup.rules.lengthens_draws:
        return length
    longest = _LONGEST_TRAJECTORY * step_size / setup.step_unit * setup.length_unit
    return namespace(step_size, length).minimum(length, longest)


def steps_per_draw(setup: Setup, step_size: Numeric, length: Numeric) -> Numeric:
    """One step of MCLMC goes too short a way to be worth keeping, so a draw covers a length."""
    xp = namespace(step_size, length)
    if setup.rules.traits.length != "decoherence":
        return xp.int32(1)
    steps = xp.round(steps_per_trajectory(setup, step_size, length))
    return xp.clip(steps, 1, MAX_STEPS).astype(xp.int32)


def transitions_per_draw(
    setup: Setup, step_size: Numeric, length: Numeric, jump: Numeric, has_map: bool
) -> Numeric:
    """Transitions in a kept draw. "auto" gives more to a target that is hard or mixes slowly."""
    if not setup.rules.lengthens_draws:
        return steps_per_draw(setup, step_size, length)
    xp = namespace(step_size, length, jump)
    steps = steps_per_trajectory(setup, step_size, length)
    for_difficulty = difficulty(setup, steps) // _DIFFICULTY_PER_TRANSITION + 1
    ess = setup.num_chains * _USUAL_DRAWS * jump / (2 - xp.minimum(jump, 1))
    for_ess = xp.ceil((_WANTED_UNDER_A_MAP if has_map else _WANTED_ESS) / ess)
    wanted = xp.maximum(xp.minimum(for_difficulty, _MOST_FOR_DIFFICULTY), for_ess)
    affordable = MAX_STEPS // xp.maximum(steps, 1)
    return xp.clip(xp.minimum(wanted, affordable), 1, _MOST_TRANSITIONS).astype(xp.int32)

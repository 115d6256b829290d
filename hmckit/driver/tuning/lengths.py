"""Rules for `Params.length`, from a window of warm-up draws."""

from typing import NamedTuple

import numpy as np

from hmckit.adapt.decoherence_length import DECOHERENCE_PER_SAMPLE
from hmckit.base import Params
from hmckit.driver.recipes import Recipe
from hmckit.driver.tuning.history import Snapshot, centred

_MAX_STEPS = 512  # in a draw of several transitions


class Mixing(NamedTuple):
    """How the slowest features move: each coordinate, and its distance from its mean."""

    jump: float  # 1 minus the correlation between successive draws
    slope: float  # d log(jump) / d log(length): 2 in free flight, 0 once more length is no use
    mean_jump: float  # the same as `jump`, but for the average coordinate


def measure_mixing(window: Snapshot, recent: int) -> Mixing:
    """From the last `recent` transitions of a window."""
    deviation = centred(window.position)
    jumps, rates = [], []
    for feature, derivative in ((deviation, 1), (abs(deviation), np.sign(deviation[:, -recent:]))):
        variance = feature.var(axis=1).mean(axis=0) + 1e-30 * abs(feature).max(axis=(0, 1)) ** 2
        variance[variance == 0] = 1
        change = np.diff(feature[:, -recent - 1 :], axis=1)
        jumps.append((change**2).mean(axis=(0, 1)) / (2 * variance))
        rates.append((change * derivative * window.jump_rate[:, -recent:]).mean((0, 1)) / variance)
    jump, rate = np.concatenate(jumps).clip(1e-4, 2), np.concatenate(rates)
    weight = (jump.min() / jump) ** 4  # a soft minimum, as the hard one is mostly noise
    slowest = weight @ jump / weight.sum()
    return Mixing(
        float(slowest), float(weight @ rate / (weight @ jump)), max(float(jumps[0].mean()), 1e-3)
    )


def trajectory_length(
    mixing: Mixing, length: float, narrowing: float, least: float, failures: float
) -> float:
    """Go further while the slowest feature is slow, and gains in step with the cost.

    `narrowing` is what a new metric takes off the widest scale. `failures` is the share of
    trajectories that diverged, which grows with their length if the target has walls.
    """
    if failures > 0.1:
        return length * min(1.0, 0.4 / -np.log1p(-min(failures, 0.9)))
    gain = mixing.slope * 2 / (2 - min(mixing.jump, 1))  # d log(ESS) / d log(length)
    factor = 1.0
    if mixing.jump < 0.5 and gain > 0.7:
        factor = min((0.6 / mixing.jump) ** 0.5, 1 + gain)
    elif gain < 0.4:
        factor = 0.8 if gain > 0 else 0.65
    return max(length * factor * narrowing, min(least, 2 * length))


def decoherence_length(mixing: Mixing, length: float, distance_per_draw: float) -> float:
    """Move halfway, in logs, to the paper's L = 0.4·l. The whole way would oscillate."""
    draws_per_sample = 2 / mixing.mean_jump - 1
    wanted = DECOHERENCE_PER_SAMPLE * max(draws_per_sample, 1) * distance_per_draw
    return float(length * np.clip(wanted / length, 1 / 4, 4) ** 0.5)


def steps_per_trajectory(recipe: Recipe, params: Params) -> float:
    """Steps that cover `params.length`; 0 for a kernel that chooses its own length."""
    if recipe.length_rule is None:
        return 0.0
    d = getattr(params.metric, "dimension", 2)
    return float(
        np.mean(params.length / params.step_size) * recipe.step_unit(d) / recipe.length_unit(d)
    )


def hardness(recipe: Recipe, params: Params) -> float:
    """About how many times more steps a trajectory takes than on a whitened Gaussian."""
    d = getattr(params.metric, "dimension", 2)
    if recipe.length_rule is None:
        return float(np.mean(1 / params.step_size)) / d**0.25
    return steps_per_trajectory(recipe, params) / d**0.25


def stride(recipe: Recipe, params: Params) -> int:
    """Transitions in a draw. It follows from `params`, so that they can be reused.

    One step of MCLMC goes too short a way to be worth keeping. And a hard target is usually
    far from Gaussian, so "auto" gives it more transitions for the same number of draws.
    """
    steps = steps_per_trajectory(recipe, params)
    if recipe.length_rule == "decoherence":
        return int(np.clip(round(min(steps, 1e9)), 1, _MAX_STEPS))
    if recipe.fallback is None or params.metric is None:
        return 1
    return int(np.clip((hardness(recipe, params) + 3) // 3, 1, np.clip(_MAX_STEPS // steps, 1, 3)))

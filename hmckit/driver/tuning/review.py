"""A review of the pooled warm-up: refit the metric, the length and the aim of the step size."""

from typing import Any, NamedTuple

import numpy as np

from hmckit.adapt.fisher_fit import Draws
from hmckit.base import Metric, Params
from hmckit.driver.recipes import Recipe
from hmckit.driver.tuning import lengths
from hmckit.driver.tuning.bias import worst_bias
from hmckit.driver.tuning.history import Snapshot, climb, draws_pooled, typical_spread
from hmckit.driver.tuning.metric import draws_for_dense, fit_metric, nonlinearity
from hmckit.dynamics.metrics import LowRank, marginal_variances

_HIGHEST_ACCEPTANCE = 0.96


class Review(NamedTuple):
    """What a window of draws recommends."""

    params: Params
    target: float
    bias: tuple[float, int] | None  # over the step size squared, and its coordinate
    steady: bool  # little has changed
    draws_needed: float  # in the whole stage, to trust these values
    needs_fallback: bool


def review(recipe: Recipe, params: Params, target: float, window: Snapshot, recent: int) -> Review:
    """Of the window, the last `recent` draws were made under `params` and `target`."""
    num_chains, size, d = window.position.shape
    draws, mixing = draws_pooled(window), lengths.measure_mixing(window, recent)
    metric = fit_metric(draws, params.metric)
    curved, failures = nonlinearity(draws, metric), float(window.diverged[:, -recent:].mean())
    spread = max(typical_spread(d), 1.2 * window.logdensity.std(axis=1).mean())
    drifting = abs(climb(window.logdensity).mean()) > spread
    step_factor, narrowing = _carried_over(recipe, draws, params.metric, metric)

    length, new_target, bias = params.length, target, None
    if recipe.length_rule == "trajectory":
        least = recipe.first_length(d) * (1 + min(2.7 * curved, 0.67))
        length = lengths.trajectory_length(mixing, length, narrowing, least, failures)
    elif recipe.length_rule == "decoherence":
        travelled = lengths.stride(recipe, params) * params.step_size
        length = lengths.decoherence_length(mixing, length, travelled) * narrowing
        length = max(length, recipe.first_length(d))
    if recipe.tolerance is None and not recipe.target_is_fixed:
        new_target = _acceptance_for(curved, d, recipe.target)
        new_target = max(new_target, (new_target + target) / 2)
    elif recipe.tolerance is not None and not drifting:  # until then, long steps arrive sooner
        effective = num_chains * size * min(mixing.mean_jump, 1) / 2
        worst, coordinate = worst_bias(window, metric, recipe.integrator, effective)
        bias = worst / recipe.step_unit(d) ** 2, coordinate
    tuned = Params(params.step_size * step_factor, length, metric)

    steady = (
        0.7 < step_factor < 1.4
        and 0.7 < length / params.length < 1.3
        and 1 - new_target > 0.6 * (1 - target)
        and not drifting
        and _widest_stretch(metric) < 1.2 * _widest_stretch(params.metric)
    )
    needs_fallback = failures > 0.1 or lengths.steps_per_trajectory(recipe, tuned) > 512
    needed = _draws_needed(recipe, tuned, mixing, num_chains)
    return Review(tuned, new_target, bias, bool(steady), needed, needs_fallback)


def _carried_over(recipe: Recipe, draws: Draws, old: Metric, new: Metric) -> tuple[float, float]:
    """The factors by which a new metric changes the step size and the length."""
    old_force, new_force = (np.mean(m.apply_transpose(draws.g) ** 2) + 1e-9 for m in (old, new))
    width: Any = np.mean if recipe.length_rule == "decoherence" else np.max
    variance = draws.x.var(axis=0)
    old_width, new_width = (width(variance / marginal_variances(m)) + 1e-9 for m in (old, new))
    return np.sqrt(old_force / new_force).clip(1e-3, 10), min(
        1, 1.3 * (new_width / old_width) ** 0.5
    )


def _widest_stretch(metric: Metric) -> float:
    """A wide direction among many coordinates shows in none of them, only in this growing."""
    return max(float(metric.stretch.max()), 1.5) if isinstance(metric, LowRank) else 1.5


def _acceptance_for(curved: float, dimension: int, usual: float) -> float:
    """Where curvature varies, a step that suits the bulk gets stuck in the tails."""
    rejection = max((1 - usual) / (1 + curved / 0.09), 1 - _HIGHEST_ACCEPTANCE)
    # In many dimensions, the step is far from unstable at any acceptance.
    return max(usual, 1 - rejection * max(1, dimension / 64) ** 0.5)


def _draws_needed(recipe: Recipe, params: Params, mixing: lengths.Mixing, num_chains: int) -> float:
    """Estimates come from the later half of the draws, in which the slowest feature must mix."""
    d, for_hardness = params.metric.dimension, 40 * lengths.hardness(recipe, params)
    if recipe.tolerance is None:
        needed = max(2 * max(4, 60 / num_chains) / mixing.jump, min(for_hardness, 250))
    else:  # its draws are long, and its length rests on the average coordinate
        average = 2 * max(4, 15 / num_chains) / mixing.mean_jump
        needed = max(12 / mixing.jump, average, min(for_hardness, 150))
    slow = mixing.jump < 0.5 or params.length > 1.3 * recipe.first_length(d)
    for_dense = 2.8 * draws_for_dense(d) / num_chains
    return float(max(needed, for_dense) if slow and for_dense < 600 else needed)

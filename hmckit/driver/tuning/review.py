"""A review of the pooled warm-up: refit the metric, the length and the aim of the step size."""

from typing import NamedTuple

import numpy as np

from hmckit.base import Params
from hmckit.driver.recipes import Recipe
from hmckit.driver.tuning import lengths
from hmckit.driver.tuning.bias import worst_bias
from hmckit.driver.tuning.history import Snapshot, climb, draws_pooled, typical_spread
from hmckit.driver.tuning.metric import draws_for_dense, fit_metric, nonlinearity
from hmckit.dynamics.metrics import marginal_variances

_HIGHEST_ACCEPTANCE = 0.96
DEBUG = False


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
    curved = nonlinearity(draws, metric)
    failures = float(window.diverged[:, -recent:].mean())

    spread = max(typical_spread(d), 1.2 * window.logdensity.std(axis=1).mean())
    drifting = abs(climb(window.logdensity).mean()) > spread

    # Carry the step and the length over to the new metric.
    both, variance = (params.metric, metric), draws.x.var(axis=0)
    old_force, new_force = (np.mean(m.apply_transpose(draws.g) ** 2) + 1e-9 for m in both)
    width = np.mean if recipe.length_rule == "decoherence" else np.max
    old_width, new_width = (width(variance / marginal_variances(m)) + 1e-9 for m in both)
    step_factor = np.sqrt(old_force / new_force).clip(1e-3, 10)
    length_factor = min(1.0, 1.3 * np.sqrt(new_width / old_width))

    length, new_target, bias = params.length, target, None
    if recipe.length_rule == "trajectory":
        least = recipe.first_length(d) * (1 + min(2.7 * curved, 0.67))
        length = lengths.trajectory_length(mixing, length, length_factor, least, failures)
    elif recipe.length_rule == "decoherence":
        travelled = lengths.stride(recipe, params) * params.step_size
        length = lengths.decoherence_length(mixing, length, travelled) * length_factor
        length = max(length, recipe.first_length(d))
    if recipe.tolerance is not None:
        effective = num_chains * size * min(mixing.mean_jump, 1) / 2
        worst, coordinate = worst_bias(window, metric, recipe.integrator, effective)
        bias = None if drifting else (worst / recipe.step_unit(d) ** 2, coordinate)
    elif not recipe.target_is_fixed:
        # Where curvature varies, a step that suits the bulk gets stuck in the tails.
        # In many dimensions, the step is far from unstable at any acceptance.
        rejection = max((1 - recipe.target) / (1 + curved / 0.09), 1 - _HIGHEST_ACCEPTANCE)
        new_target = max(recipe.target, 1 - rejection * max(1, d / 64) ** 0.5)
        new_target = max(new_target, (new_target + target) / 2)
    tuned = Params(params.step_size * step_factor, length, metric)

    steady = (
        0.7 < step_factor < 1.4
        and 0.7 < length / params.length < 1.3
        and 1 - new_target > 0.6 * (1 - target)
        and not drifting
    )
    # Estimates come from the later half of the draws. Its slowest feature must have mixed.
    needed = 2 * max(4, 60 / num_chains) / mixing.jump
    if recipe.tolerance:
        needed = max(12 / mixing.jump, 2 * max(4, 15 / num_chains) / mixing.mean_jump)
    hardness = lengths.hardness(recipe, tuned)
    needed = max(needed, np.clip(40 * hardness, 0, 150 if recipe.tolerance else 250))
    if mixing.jump < 0.5 or length > 1.3 * recipe.first_length(d):
        dense = 2.8 * draws_for_dense(d) / num_chains
        needed = max(needed, dense if dense < 600 else 0)
    needs_fallback = failures > 0.1 or lengths.steps_per_trajectory(recipe, tuned) > 512
    if DEBUG:
        print(
            f"  h={size} cv={curved:.2f} eps={params.step_size / recipe.step_unit(d):.3f} T={params.length / recipe.length_unit(d):.2f} J={mixing.jump:.2f} slope={mixing.slope:.2f} mJ={mixing.mean_jump:.2f} eased={step_factor:.2f} narrow={length_factor:.2f} div={failures:.3f} tgt={new_target:.3g} hard={hardness:.1f} need={needed:.0f} lp={window.logdensity.mean():.1f} b={bias and (bias[0] * params.step_size**2, bias[1])} {type(metric).__name__} {len(getattr(metric, 'stretch', [])) and (metric.stretch != 1).sum()}"
        )
    return Review(tuned, new_target, bias, bool(steady), float(needed), bool(needs_fallback))

"""The step size, which adapts at every draw, within a block.

Chains in one `vmap` adapt together. Otherwise each adapts alone, so that none waits for another,
and the review after the block pools what they found.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from hmckit.adapt.default.setup import QUARTER_ORBIT, Rules, Setup
from hmckit.adapt.default.state import Pace, Progress
from hmckit.adapt.energy_variance import EnergyAverage, energy_variance
from hmckit.base import Info, Numeric, Params, State
from hmckit.trees import namespace

SMALLEST_STEP = 1e-12
_LARGEST_STEP = 2.0  # leapfrog is unstable beyond it on a whitened target
_SCOUT_GAIN, _SCOUT_TARGET = 1.5, 0.75  # brisk, since a scout's surroundings change at each draw
_SCOUT_STEPS = 10  # on average; longer trajectories under a poor metric are wasted
# The gain is this over the rejection rate to aim at, since a low rate responds less to the step.
_GAIN = 0.15
_LEAST_REJECTION = 0.05
_CALMS_AFTER = 4  # updates. A step size that keeps jumping about settles too low.
_FORGETTING = 0.75  # the mean gives update t the weight t^(−0.75), as dual averaging does
_LARGEST_SPIKE = 50  # times the target; the ε⁶ law would read more as a need for a deep cut


class Steering(NamedTuple):
    """How step sizes adapt in one block: log ε grows by gain·(acceptance − target)."""

    gain: Numeric
    target: Numeric
    largest_step: Numeric
    scouting: Numeric  # the chains go alone

    @classmethod
    def scout(cls) -> "Steering":
        return cls(_SCOUT_GAIN, _SCOUT_TARGET, 1.0, 1)

    @classmethod
    def pooled(cls, setup: Setup, progress: Progress) -> "Steering":
        gain = _GAIN / (_LEAST_REJECTION + 1 - progress.target)
        return cls(gain, progress.target, largest_step(setup, progress), 0)

    @classmethod
    def frozen(cls) -> "Steering":
        return cls(0, 1, np.inf, 0)


def largest_step(setup: Setup, progress: Progress) -> Numeric:
    """No longer than a trajectory, than is stable, or than the tolerance of bias allows."""
    xp, tolerance = namespace(progress), setup.rules.tolerance
    limit = setup.step_unit * xp.minimum(progress.length / setup.length_unit, _LARGEST_STEP)
    if tolerance is None:
        return limit
    allowed = xp.sqrt(tolerance / (progress.bias + 1e-30))
    return xp.where(progress.bias < np.inf, xp.minimum(limit, allowed), limit)


def scout_length(step_size: Numeric) -> Numeric:
    return namespace(step_size).minimum(QUARTER_ORBIT, _SCOUT_STEPS * step_size)


def restart(rules: Rules, step_size: Numeric) -> Pace:
    """Forget all but the step size."""
    xp = namespace(step_size)
    zero, log_step = xp.zeros_like(step_size), xp.log(step_size)
    energy = EnergyAverage(zero, zero, log_step, zero + np.inf) if rules.tolerance else None
    return Pace(zero, log_step, energy)


def acceptance_of(rules: Rules, steering: Steering, info: Info) -> Numeric:
    """The part of a transition's acceptance that the step size is to blame for."""
    acceptance, error = info.acceptance, info.energy_error
    if rules.tunes_on_energy:
        acceptance = jnp.exp(-jnp.maximum(error, 0))
    # No step is small enough to avoid a wall. So the steps before one count as accepted.
    before_wall = 1 - 1 / jnp.maximum(info.num_steps, 1).astype(error.dtype)
    return jnp.where((error == np.inf) & (steering.scouting == 0), before_wall, acceptance)


def by_acceptance(
    steering: Steering, params: Params, pace: Pace, acceptance: Numeric
) -> tuple[Params, Pace]:
    """One step of stochastic approximation (Robbins and Monro, 1951)."""
    calming = jnp.where(steering.scouting > 0, 1, 1 + pace.num_updates / _CALMS_AFTER) ** -0.5
    step_size = params.step_size * jnp.exp(calming * steering.gain * (acceptance - steering.target))
    step_size = jnp.clip(step_size, SMALLEST_STEP, steering.largest_step)
    length = jnp.where(steering.scouting > 0, scout_length(step_size), params.length)
    count = pace.num_updates + 1
    mean = pace.mean_log_step + count**-_FORGETTING * (jnp.log(step_size) - pace.mean_log_step)
    return Params(step_size, length, params.metric), Pace(count, mean, pace.energy)


def by_energy(
    rules: Rules,
    steering: Steering,
    params: Params,
    pace: Pace,
    state: State,
    squared_error: Numeric,
    failures: Numeric,
) -> tuple[Params, Pace]:
    """Apply `energy_variance` to a draw's mean squared error and its share of failed steps."""
    limit = _LARGEST_SPIKE * rules.target * state.momentum.size
    error = jnp.sqrt(jnp.minimum(squared_error, limit))
    info = Info(**dict.fromkeys(Info._fields) | {"energy_error": error, "diverged": failures})
    tuned, energy = energy_variance(rules.target).update(pace.energy, params, state, info)
    tuned = params._replace(step_size=jnp.minimum(tuned.step_size, steering.largest_step))
    return tuned, pace._replace(energy=energy)


def pool(setup: Setup, pace: Pace) -> tuple[Numeric, Pace]:
    """The step size that all chains' paces suggest, and one pace for them to go on with."""
    xp, each = namespace(pace), setup.gather(pace)
    if each.energy is None:
        step_size = xp.exp(each.mean_log_step.mean())
        return step_size, restart(setup.rules, step_size)
    # Squared energy errors grow as ε⁶, and it is they that are averaged.
    log_steps, ceilings = each.energy.log_step, each.energy.log_ceiling
    log_step = log_steps.min() - xp.log(xp.exp(6 * (log_steps.min() - log_steps)).mean()) / 6
    ceiling = xp.minimum(ceilings, xp.maximum(log_step, ceilings.min())).mean()
    ceiling = xp.where(ceilings.min() < np.inf, ceiling, np.inf)
    energy = EnergyAverage(each.energy.steps[0], each.energy.weight.mean(), log_step, ceiling)
    return xp.exp(xp.minimum(log_step, ceiling)), Pace(0.0, log_step, energy)

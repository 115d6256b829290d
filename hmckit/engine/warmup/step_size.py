"""The step size, which adapts at every draw, within a block.

Chains that move in lockstep adapt together. Otherwise each adapts alone, so that none waits for
another, and the review after the block pools what they found.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hmckit.adapt.energy_variance import EnergyAverage, energy_variance
from hmckit.adapt.robbins_monro import SMALLEST_STEP, StepAverage, gain_for, robbins_monro
from hmckit.base import Info, Numeric, Params, PyTree, State, Traits
from hmckit.engine.setup import QUARTER_ORBIT, Rules, Setup
from hmckit.engine.state import Status
from hmckit.parts import infos_of, parts_of, standard_info
from hmckit.trees import namespace

_LARGEST_STEP = 2.0  # leapfrog is unstable beyond it on a whitened target
_LARGEST_OTHER_STEP = 100.0  # of any other kernel, in case it never rejects
_APPROACH_GAIN, _APPROACH_TARGET = 1.5, 0.75  # brisk, since the surroundings change at each draw
_APPROACH_STEPS = 10  # on average; longer trajectories under a poor metric are wasted
_HALVED_WORTH = 0.625  # of the target. It leaves a fifth of the draws in a funnel to be halved.
_LARGEST_SPIKE = 50  # times the target; the ε⁶ law would read more as a need for a deep cut


class StepRule(NamedTuple):
    """How the step adapts in one block. These are traced, so that one program serves any stage."""

    gain: Numeric
    target: Numeric
    largest_step: Numeric
    approaching: Numeric  # the chains are on their way to the typical set

    @classmethod
    def approach(cls) -> "StepRule":
        return cls(_APPROACH_GAIN, _APPROACH_TARGET, 1.0, 1)

    @classmethod
    def pooled(cls, setup: Setup, status: Status) -> "StepRule":
        return cls(gain_for(status.target), status.target, largest_step(setup, status), 0)

    @classmethod
    def frozen(cls) -> "StepRule":
        return cls(0, 0.5, np.inf, 0)


def largest_step(setup: Setup, status: Status) -> Numeric:
    """No longer than a trajectory, than is stable, or than the tolerance of bias allows."""
    xp = namespace(status)
    tolerance = setup.rules.tolerance
    if not setup.is_hamiltonian:
        return _LARGEST_OTHER_STEP
    limit = setup.step_unit * xp.minimum(status.length / setup.length_unit, _LARGEST_STEP)
    if tolerance is None:
        return limit
    allowed = xp.sqrt(tolerance / (status.bias + 1e-30))
    return xp.where(status.bias < np.inf, xp.minimum(limit, allowed), limit)


def within_limits(setup: Setup, status: Status) -> Numeric:
    return namespace(status).clip(status.step_size, SMALLEST_STEP, largest_step(setup, status))


def approach_params(step_size: Numeric) -> Params:
    length = namespace(step_size).minimum(QUARTER_ORBIT, _APPROACH_STEPS * step_size)
    return Params(step_size, length)


def restart(rules: Rules, params: PyTree) -> tuple[Any, ...]:
    """The memory of each part, with all forgotten but its step size."""
    averages = tuple(StepAverage.afresh(part.step_size) for part in parts_of(params))
    if rules.tolerance is None:
        return averages
    return tuple(EnergyAverage(zero, zero, log_step, zero + np.inf) for zero, log_step in averages)


def signals(rules: Rules, rule: StepRule, info: Any, means: dict[str, Numeric]) -> list[PyTree]:
    """What each part adapts to: an acceptance, or the draw's mean squared error and failures."""
    if rules.tolerance is not None:
        return [(means["energy_variance"], means["diverged"])]
    infos = infos_of(info) if len(rules.parts) > 1 else [info]
    dtype = means["acceptance"].dtype
    return [
        _acceptance(part, rule, own, dtype) for part, own in zip(rules.parts, infos, strict=True)
    ]


def update(
    rules: Rules, rule: StepRule, params: PyTree, memory: PyTree, state: State, signal: PyTree
) -> tuple[PyTree, PyTree]:
    """Apply the public transforms to each part, after one draw."""
    updated: list[tuple[Params, Any]] = []
    for i, (traits, part) in enumerate(zip(rules.parts, parts_of(params), strict=True)):
        if rules.tolerance is not None:
            updated.append(_by_energy(rules, rule, part, memory[i], state, *signal[i]))
        elif traits.acceptance == 1:
            updated.append((part, memory[i]))
        elif i == rules.lead:
            updated.append(_by_acceptance(rule, part, memory[i], state, signal[i]))
        else:
            target = rules.target if rules.target_is_fixed else traits.acceptance
            transform = robbins_monro(target, largest=_LARGEST_OTHER_STEP)
            updated.append(transform.update(memory[i], part, state, Info(acceptance=signal[i])))
    parts, memory = zip(*updated, strict=True)
    return jax.tree.unflatten(rules.structure, parts), memory


def pool(setup: Setup, memory: PyTree) -> tuple[list[Numeric], PyTree]:
    """Each part's step size, as all chains suggest it, and any memory that outlives a review."""
    xp = namespace(memory)
    parts = setup.gather(memory)
    if setup.rules.tolerance is None:
        return [xp.exp(each.mean_log_step.mean()) for each in parts], None
    # Squared energy errors grow as ε⁶, and it is they that are averaged.
    ((steps, weights, log_steps, ceilings),) = parts
    log_step = log_steps.min() - xp.log(xp.exp(6 * (log_steps.min() - log_steps)).mean()) / 6
    ceiling = xp.minimum(ceilings, xp.maximum(log_step, ceilings.min())).mean()
    ceiling = xp.where(ceilings.min() < np.inf, ceiling, np.inf)
    kept = EnergyAverage(steps[0], weights.mean(), log_step, ceiling)
    return [xp.exp(xp.minimum(log_step, ceiling))], (kept,)


def _acceptance(traits: Traits, rule: StepRule, own: Any, dtype: np.dtype) -> Numeric:
    """The part of a transition's acceptance that the step size is to blame for."""
    info = standard_info(own)
    acceptance = jnp.asarray(info.acceptance, dtype)
    error = jnp.asarray(info.energy_error, dtype)
    if traits.tunes_on_energy:
        acceptance = jnp.exp(-jnp.maximum(error, 0))
    if traits.max_halvings and hasattr(own, "num_halved"):
        # Plain acceptance would rise again once every step is halved, and the step would run away.
        share = own.num_halved.astype(dtype) / jnp.maximum(info.num_steps, 1).astype(dtype)
        acceptance += share * (_HALVED_WORTH * rule.target - acceptance)
    if not (traits.length or traits.integrator):
        return acceptance
    # No step is small enough to avoid a wall. So the steps before one count as accepted.
    before_wall = 1 - 1 / jnp.maximum(info.num_steps, 1).astype(dtype)
    return jnp.where(jnp.isinf(error) & (rule.approaching == 0), before_wall, acceptance)


def _by_acceptance(
    rule: StepRule, params: Params, memory: StepAverage, state: State, acceptance: Numeric
) -> tuple[Params, StepAverage]:
    approaching = rule.approaching > 0
    memory = memory._replace(num_updates=jnp.where(approaching, 0, memory.num_updates))
    transform = robbins_monro(rule.target, gain=rule.gain, largest=rule.largest_step)
    params, memory = transform.update(memory, params, state, Info(acceptance=acceptance))
    length = jnp.where(approaching, approach_params(params.step_size).length, params.length)
    return params._replace(length=length), memory


def _by_energy(
    rules: Rules,
    rule: StepRule,
    params: Params,
    memory: EnergyAverage,
    state: State,
    squared_error: Numeric,
    failures: Numeric,
) -> tuple[Params, EnergyAverage]:
    limit = _LARGEST_SPIKE * rules.target * state.momentum.size
    error = jnp.sqrt(jnp.minimum(squared_error, limit))
    info = Info(energy_error=error, diverged=failures, energy=None)
    tuned, memory = energy_variance(rules.target).update(memory, params, state, info)
    return params._replace(step_size=jnp.minimum(tuned.step_size, rule.largest_step)), memory

"""The default's update of the step size after each draw, within a block.

Chains that move in lockstep adapt together. Otherwise each adapts alone, so that none waits for
another, and `step_size.py` pools what they found after the block.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hmckit.adapt.energy_variance import EnergyAverage, energy_variance
from hmckit.adapt.robbins_monro import StepAverage, robbins_monro
from hmckit.base import Info, Numeric, Params, PyTree, State, Traits
from hmckit.engine.plan import StepControl
from hmckit.engine.setup import QUARTER_ORBIT
from hmckit.engine.spec import Spec
from hmckit.parts import infos_of, parts_of, standard_info
from hmckit.trees import namespace

# On the way to the typical set the curvature changes at every draw, so the gain is high.
APPROACH = StepControl(gain=1.5, target=0.75, largest_step=1.0, approaching=1)
# A limit for a kernel that is not Hamiltonian, in case it never rejects.
LARGEST_OTHER_STEP = 100.0

# The most steps in an approach's trajectory, on average. Under a poor metric, more are wasted.
_APPROACH_STEPS = 10
# A trajectory whose step had to be halved is scored as if its acceptance were this share of the
# target. That shrinks the step a little, until about a fifth of a funnel's trajectories are halved.
# So the step suits the bulk of the target, and the halvings deal with its neck.
_HALVED_WORTH = 0.625
# One squared energy error counts as at most so many times the target. The ε⁶ law would take a rare
# spike as a need to cut the step deeply.
_LARGEST_SPIKE = 50


class EnergyFeedback(NamedTuple):
    """What an unadjusted kernel's step adapts to: means over the steps of one draw."""

    squared_error: Numeric
    divergence_rate: Numeric


def approach_params(step_size: Numeric) -> Params:
    """The params of the HMC that takes chains to the typical set."""
    length = namespace(step_size).minimum(QUARTER_ORBIT, _APPROACH_STEPS * step_size)
    return Params(step_size, length)


def restart(spec: Spec, params: PyTree) -> tuple[Any, ...]:
    """A memory for each part of the kernel, which knows nothing but the present step size."""
    averages = tuple(StepAverage.afresh(part.step_size) for part in parts_of(params))
    if not spec.is_unadjusted:
        return averages
    return tuple(EnergyAverage(zero, zero, log_step, zero + np.inf) for zero, log_step in averages)


def feedback(
    spec: Spec, control: StepControl, info: Any, means: dict[str, Numeric]
) -> list[PyTree]:
    """What each part adapts to: an acceptance, or an `EnergyFeedback`."""
    if spec.is_unadjusted:
        return [EnergyFeedback(means["energy_variance"], means["diverged"])]
    infos = infos_of(info) if len(spec.parts) > 1 else [info]
    dtype = means["acceptance"].dtype
    return [
        _acceptance(traits, control, own, dtype)
        for traits, own in zip(spec.parts, infos, strict=True)
    ]


def update(
    spec: Spec, control: StepControl, params: PyTree, memory: PyTree, state: State, feedback: PyTree
) -> tuple[PyTree, PyTree]:
    """Apply a public transform to each part's step size, after one draw."""
    updated: list[tuple[Params, Any]] = []
    for i, (traits, part) in enumerate(zip(spec.parts, parts_of(params), strict=True)):
        if i == spec.lead and not spec.tunes_step:
            updated.append((part, memory[i]))
        elif spec.is_unadjusted:
            updated.append(_by_energy(spec, control, part, memory[i], state, feedback[i]))
        elif traits.acceptance == 1:  # it never rejects, so nothing says what its step should be
            updated.append((part, memory[i]))
        elif i == spec.lead:
            updated.append(_by_acceptance(control, part, memory[i], state, feedback[i]))
        else:
            target = spec.target if spec.target_is_fixed else traits.acceptance
            transform = robbins_monro(target, largest=LARGEST_OTHER_STEP)
            updated.append(transform.update(memory[i], part, state, Info(acceptance=feedback[i])))
    parts, memory = zip(*updated, strict=True)
    return jax.tree.unflatten(spec.structure, parts), memory


def _acceptance(traits: Traits, control: StepControl, own: Any, dtype: np.dtype) -> Numeric:
    """A transition's acceptance, without the rejections that the step size is not to blame for."""
    info = standard_info(own)
    acceptance = jnp.asarray(info.acceptance, dtype)
    error = jnp.asarray(info.energy_error, dtype)
    num_steps = jnp.maximum(info.num_steps, 1).astype(dtype)
    if traits.tunes_on_energy:
        acceptance = jnp.exp(-jnp.maximum(error, 0))
    if traits.max_halvings and hasattr(own, "num_halved"):  # see `Traits.max_halvings`
        # The plain acceptance rises again once every step is halved, so the step would run away.
        share_halved = own.num_halved.astype(dtype) / num_steps
        acceptance += share_halved * (_HALVED_WORTH * control.target - acceptance)
    if not (traits.length or traits.integrator):
        return acceptance
    # No step is small enough to avoid a wall, where the density is 0. So a trajectory that meets
    # one is scored by the share of its steps that came before the wall.
    met_wall = jnp.isinf(error) & (control.approaching == 0)
    return jnp.where(met_wall, 1 - 1 / num_steps, acceptance)


def _by_acceptance(
    control: StepControl, params: Params, memory: StepAverage, state: State, acceptance: Numeric
) -> tuple[Params, StepAverage]:
    approaching = control.approaching > 0
    # The gain falls with the number of updates. On the approach it must stay high.
    memory = memory._replace(num_updates=jnp.where(approaching, 0, memory.num_updates))
    transform = robbins_monro(control.target, gain=control.gain, largest=control.largest_step)
    params, memory = transform.update(memory, params, state, Info(acceptance=acceptance))
    length = jnp.where(approaching, approach_params(params.step_size).length, params.length)
    return params._replace(length=length), memory


def _by_energy(
    spec: Spec,
    control: StepControl,
    params: Params,
    memory: EnergyAverage,
    state: State,
    feedback: EnergyFeedback,
) -> tuple[Params, EnergyAverage]:
    limit = _LARGEST_SPIKE * spec.target * state.momentum.size
    error = jnp.sqrt(jnp.minimum(feedback.squared_error, limit))
    info = Info(energy_error=error, diverged=feedback.divergence_rate, energy=None)
    tuned, memory = energy_variance(spec.target).update(memory, params, state, info)
    return params._replace(step_size=jnp.minimum(tuned.step_size, control.largest_step)), memory

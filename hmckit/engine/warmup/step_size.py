"""The default's rule for the step size, between blocks. `step_updates.py` has the part within."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hmckit.adapt.energy_variance import EnergyAverage
from hmckit.adapt.fisher_fit import ALWAYS_DENSE
from hmckit.adapt.robbins_monro import SMALLEST_STEP, StepAverage, gain_for
from hmckit.base import Numeric
from hmckit.control import conform
from hmckit.engine.plan import StepControl
from hmckit.engine.setup import Setup
from hmckit.engine.state import Run
from hmckit.engine.status import Status
from hmckit.engine.warmup.curvature import Curvature
from hmckit.engine.warmup.observations import LARGEST_STEADY_CHANGE, Observations, is_near_one
from hmckit.engine.warmup.rule import Refit, Rule
from hmckit.engine.warmup.step_updates import LARGEST_OTHER_STEP
from hmckit.trees import namespace

# Leapfrog is unstable on a standard normal if a step takes more time than this.
_LARGEST_STEP = 2.0
# The target acceptance is never raised beyond this.
_HIGHEST_ACCEPTANCE = 0.96
# At this nonlinearity, the rate of rejections to aim at is half the usual one.
_NONLINEARITY_THAT_HALVES = 0.09
# One step's squared energy error grows as this power of the step size.
_ENERGY_ORDER = 6


@dataclass(frozen=True)
class StepSizeRule(Rule):
    """Aim at a mean acceptance, or for an unadjusted kernel at an energy variance and a bias."""

    def offer(self, setup: Setup, run: Run, value: Any) -> Run:
        return run.with_step(size=value)

    def after_block(self, setup: Setup, run: Run) -> Run:
        xp = namespace(run.chains)
        each = setup.gather(run.chains.step_memory[setup.spec.lead])
        if not setup.spec.is_unadjusted:
            return run.with_step(size=_geometric_mean(each))
        pooled = _pooled_energy_average(each)
        run = run.with_chains(step_memory=conform((pooled,), run.chains.step_memory))
        return run.with_step(size=xp.exp(xp.minimum(pooled.log_step, pooled.log_ceiling)))

    def refit(self, setup: Setup, run: Run, seen: Observations) -> Refit:
        xp = namespace(run.chains)
        spec = setup.spec
        old = run.status.step
        target = old.target
        if spec.traits.integrator and not (spec.is_unadjusted or spec.target_is_fixed):
            wanted = _acceptance_for(setup, seen.new.curvature)
            # It rises at once. It falls only halfway, since one window may have missed the neck.
            target = xp.maximum(wanted, (wanted + old.target) / 2)
        run = run.with_step(size=old.size * seen.new.step_factor, target=target)
        target_is_steady = LARGEST_STEADY_CHANGE * (1 - target) > 1 - old.target
        return Refit(run, is_near_one(seen.new.step_factor) & target_is_steady)

    def limit(self, setup: Setup, run: Run, narrowest_scale: Numeric) -> Run:
        largest = _largest_step(setup, run.status, narrowest_scale)
        size = namespace(run.status).clip(run.status.step.size, SMALLEST_STEP, largest)
        return run.with_step(size=size)


def pooled_control(setup: Setup, status: Status, narrowest_scale: Numeric) -> StepControl:
    """How the step size adapts within a block of the pooled stage."""
    target = status.step.target
    return StepControl(gain_for(target), target, _largest_step(setup, status, narrowest_scale))


def pool_other_parts(setup: Setup, run: Run) -> Run:
    """After a block, pool the step sizes of a composed kernel's parts besides the leading one."""
    memories = [x for i, x in enumerate(run.chains.step_memory) if i != setup.spec.lead]
    return run.with_step(others=tuple(_geometric_mean(x) for x in setup.gather(memories)))


def _geometric_mean(each: StepAverage) -> Numeric:
    return namespace(each).exp(each.mean_log_step.mean())


def _pooled_energy_average(each: EnergyAverage) -> EnergyAverage:
    """One memory from those of all chains. It is their squared energy errors that are averaged."""
    xp = namespace(each)
    smallest = each.log_step.min()
    mean_error = xp.exp(_ENERGY_ORDER * (smallest - each.log_step)).mean()
    log_step = smallest - xp.log(mean_error) / _ENERGY_ORDER
    # A chain that never diverged has no ceiling. It votes for the step itself, or for the lowest
    # ceiling if that is higher.
    lowest = each.log_ceiling.min()
    ceiling = xp.minimum(each.log_ceiling, xp.maximum(log_step, lowest)).mean()
    ceiling = xp.where(lowest < np.inf, ceiling, np.inf)
    return EnergyAverage(each.steps[0], each.weight.mean(), log_step, ceiling)


def _largest_step(setup: Setup, status: Status, narrowest_scale: Numeric) -> Numeric:
    """No longer than a trajectory, than is stable, or than the tolerance of bias allows."""
    xp = namespace(status)
    if not setup.spec.is_hamiltonian:
        return LARGEST_OTHER_STEP * narrowest_scale
    limit = setup.step_unit * xp.minimum(
        status.length / setup.length_unit, _LARGEST_STEP * narrowest_scale
    )
    if not setup.spec.is_unadjusted:
        return limit
    within_tolerance = xp.sqrt(setup.spec.tolerance / (status.step.bias + 1e-30))
    return xp.where(status.step.bias < np.inf, xp.minimum(limit, within_tolerance), limit)


def _acceptance_for(setup: Setup, curvature: Curvature) -> Numeric:
    """Where the curvature varies, a step that suits the bulk gets stuck in the tails.

    A higher acceptance means a shorter step, which mixes better there and seldom runs out of
    halvings.
    """
    xp = namespace(curvature)
    usual = setup.spec.target
    # Under a bounded force no step is unstable, so a shorter one would gain nothing.
    nonlinearity = xp.where(curvature.force_is_bounded, 0, curvature.nonlinearity)
    rejection = (1 - usual) / (1 + nonlinearity / _NONLINEARITY_THAT_HALVES)
    rejection = xp.maximum(rejection, 1 - _HIGHEST_ACCEPTANCE)
    # In many dimensions the step is far from unstable at any acceptance, so it is raised less.
    rejection = rejection * max(1, setup.dimension / ALWAYS_DENSE) ** 0.5
    return xp.maximum(usual, 1 - rejection)
